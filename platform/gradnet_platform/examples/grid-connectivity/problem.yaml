# Weight a 30 × 30 grid for the greatest algebraic connectivity, whose optimum is known exactly
name: grid-connectivity
network:
  candidates: {generator: grid_2d_graph, args: [30, 30]}
budget: {per_node: 1.0}
objective: {name: algebraic_connectivity}
