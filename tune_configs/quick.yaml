# A first campaign: the learning rate, noise radius and batch size for the quantum internet
problem: quantum-internet
set:
  train.finish: false  # the finishing step would take every trial to the same tree
search:
  train.lr: {loguniform: [0.03, 1]}
  smoothing.radius: {loguniform: [1, 32]}
  smoothing.batch_size: {choice: [8, 16, 32, 64]}
trials: 24
max_seconds: 90
