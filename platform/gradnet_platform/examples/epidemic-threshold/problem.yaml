# Give up a tenth of the contact between the characters of Les Misérables to hold back an epidemic
name: epidemic-threshold
network:
  base: {generator: les_miserables_graph}
  changes: decrease
budget: {total: 164}  # the weights sum to 820, and each edge counts twice
objective: {name: spectral_radius}
