# Couple 20 scattered oscillators, paying by distance, so that their locked phases lie closest
name: synchrony-alignment
network:
  nodes: oscillators.csv
  cost: distance
budget: {per_node: 1.0}
objective: {name: synchrony_alignment, frequencies: omega}
