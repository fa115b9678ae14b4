name: path
network:
  changes: increase
  weights: nonnegative
  max_edges: null
  smooth_abs: null
  base: null
  candidates:
    file: /tmp/example/links.csv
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
  files:
  - scale.txt
  python: /tmp/example/loss.py:loss
train:
  seed: 0
  init: random
  init_mix: 0.5
  init_scale: null
  parametrization: smooth
  renormalize: true
  optimizer: adam
  optimizer_options:
    betas:
    - 0.9
    - 0.95
  lr: 0.1
  schedule: cosine
  schedule_options: {}
  clip: null
  steps: 60
  max_seconds: null
  tolerance: 1.0e-09
  patience: 100
  gap: 0.0001
  sparsity: 0.0
  prune_below: 0.0
  prune_to: null
  finish: true
  dtype: float64
  device: auto
  start: null
smoothing:
  radius: 0.1
  batch_size: 4
  kind: uniform
  anneal: linear
  chunk: null
restarts: 1
resources:
  workers: 2
  shards: 2
  cpus: null
  gpus: null
  wait: null
output:
  pictures: false
  animation: false
  tensorboard: false
  reference: null
  checkpoint_seconds: 0.0
