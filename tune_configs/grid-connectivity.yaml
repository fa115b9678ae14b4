# How near the optimum of λ₂ can Adam come in 300 steps? The default, L-BFGS, needs no tuning
problem: grid-connectivity
set:
  train.optimizer: adam
  train.steps: 300
search:
  train.lr: {loguniform: [0.001, 0.3]}
  train.schedule: {choice: [constant, linear, cosine, exponential]}
trials: 16
