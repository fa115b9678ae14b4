# Wire four nodes so that, after two rounds of x = tanh(Ax), O holds A AND B
name: and-gate
network:
  nodes: nodes.csv
  directed: true
  changes: any
  weights: any
objective: {name: logic_gate, gate: and}
