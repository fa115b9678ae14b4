# The symmetric Markov chain on Krackhardt's kite that forgets its start soonest
name: fastest-mixing
network:
  candidates: {generator: krackhardt_kite_graph}
  max_strength: 1  # what is left of 1 is the chance of staying
objective: {name: consensus_rate}
