name: format-1
network:
  changes: increase
  weights: nonnegative
  max_edges: null
  smooth_abs: null
  base: null
  candidates:
    generator: path_graph
    kwargs:
      n: 5
  nodes: null
  cost: uniform
  directed: false
  max_weight: null
budget:
  total: 2.0
  per_node: null
  exact: true
  norm: 1.0
objective:
  name: effective_resistance
train:
  seed: 0
  init: random
  init_mix: 0.5
  init_scale: null
  parametrization: smooth
  renormalize: true
  optimizer: lbfgs
  optimizer_options: {}
  lr: null
  schedule: constant
  schedule_options: {}
  clip: null
  steps: 2000
  max_seconds: null
  tolerance: 1.0e-09
  patience: 10
  gap: 1.0e-08
  sparsity: 0.0
  prune_below: 0.0
  prune_to: null
  finish: true
  dtype: float64
  device: auto
  start: null
smoothing:
  radius: 0.0
  batch_size: 32
  kind: uniform
  anneal: constant
  chunk: null
restarts: 2
resources:
  workers: 1
  shards: null
  cpus: null
  gpus: null
  wait: null
output:
  pictures: false
  animation: false
  tensorboard: false
  reference: null
  checkpoint_seconds: 2.0
