# Share out copper over a 12 × 12 mesh for the least effective resistance between its nodes
name: effective-resistance
network:
  candidates: {generator: grid_2d_graph, args: [12, 12]}
budget: {per_node: 1.0}
objective: {name: effective_resistance}
