# The quantum internet's learning rate, noise radius and batch size, each judged on three seeds
problem: quantum-internet
set:
  train.finish: false  # the finishing step would take every trial to the same tree
search:
  train.lr: {loguniform: [0.1, 1]}
  smoothing.radius: {loguniform: [4, 32]}
  smoothing.batch_size: {choice: [16, 32, 64, 128]}
trials: 30
seeds: 3
