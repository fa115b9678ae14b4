# The cheapest grid between 18 stations that stays well connected when any one line fails
name: survive-any-failure
network:
  nodes: stations.csv
  candidates: {nearest: 4}
  cost: distance
objective: {name: cost}
subject_to:
  - {name: effective_resistance, at_most: 200}
scenarios: {fail: edges, aggregate: worst}
