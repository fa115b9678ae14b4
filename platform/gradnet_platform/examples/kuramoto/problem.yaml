# Couple 100 Kuramoto oscillators so that they keep closest in step
name: kuramoto
network:
  nodes: oscillators.csv
budget: {per_node: 2.0}
objective: {name: kuramoto_synchrony, frequencies: omega, horizon: 5, samples: 150}
