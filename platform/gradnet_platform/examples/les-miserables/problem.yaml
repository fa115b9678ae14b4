# Weight the ties between the characters of Les Misérables for the greatest algebraic connectivity
name: les-miserables
network:
  candidates: {generator: les_miserables_graph}
budget: {per_node: 1.0}
objective: {name: algebraic_connectivity}
restarts: 4
