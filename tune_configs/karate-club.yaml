# The least tension that 15 steps can reach in the karate club
problem: karate-club
set:
  train.steps: 15
  train.finish: false
search:
  train.lr: {loguniform: [0.002, 0.2]}
  train.init_scale: {loguniform: [0.001, 0.3]}
trials: 16
