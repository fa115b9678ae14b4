# Weight the links between eight sensors so that they agree on their mean in the fewest rounds
name: fastest-averaging
network:
  candidates: links.csv  # the eight-node graph of the CVX examples, whose best rate is 0.6433
  changes: any
  weights: any
objective: {name: consensus_rate}
