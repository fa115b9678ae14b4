# Which five lines to build or upgrade in an invented grid, for 150 km of line
network:
  base: lines.csv
  nodes: stations.csv
  candidates: {within: 35}
  cost: distance
  max_weight: 2
  max_edges: 5
budget: {total: 300}  # an undirected line counts twice
objective: {name: effective_resistance}
