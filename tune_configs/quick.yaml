# A first campaign, of a minute or two: learning rate, noise radius and batch size
problem: quantum-internet
set:
  train.finish: false  # the finishing step would take every trial to the same tree
search:
  train.lr: {loguniform: [0.1, 1]}
  smoothing.radius: {loguniform: [4, 32]}
  smoothing.batch_size: {choice: [16, 32, 64, 128]}
trials: 32
max_seconds: 90
