# Weaken contacts in the karate club so that an SIS outbreak stays small (a model of your own)
name: outbreak
network:
  base: {generator: karate_club_graph, weight: none}
  candidates: base
  changes: decrease
budget: {total: 40}
objective: {python: "model.py:infected"}
train: {optimizer: lbfgs}
