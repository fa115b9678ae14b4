# A sweep: synchrony against budget
problem: kuramoto
search:
  budget.per_node: {grid: [0.25, 0.5, 1, 1.5, 2, 3, 4]}
