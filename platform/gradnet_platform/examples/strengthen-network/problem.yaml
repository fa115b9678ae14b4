# Which new lines to build in an invented grid, with money for 150 km of line
network:
  base: lines.csv
  nodes: stations.csv
  candidates: {within: 35}
  cost: distance
  max_weight: 1
  whole: true
budget: {total: 300}  # an undirected line counts twice
objective: {name: effective_resistance}
