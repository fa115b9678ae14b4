# Give up contacts and hand out doses together, to slow an epidemic in the karate club
name: contacts-and-doses
network:
  base: {generator: karate_club_graph, weight: none}
  changes: decrease
budget: {total: 31}  # a fifth of the 78 ties, each of which counts twice
variables:
  dose: {min: 0, max: 1, total: 6}
objective: {python: "epidemic.py:growth_rate"}
train: {optimizer: lbfgs}
