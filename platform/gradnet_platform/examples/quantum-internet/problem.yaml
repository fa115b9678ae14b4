# Link 50 sites so that a quantum internet carries the most, when links cost their length
name: quantum-internet
network:
  nodes: sites.csv
  cost: distance
budget: {per_node: 1.0}
objective: {name: quantum_capacity}
