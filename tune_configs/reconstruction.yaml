# The least prediction error that 100 steps of L-BFGS can reach, without the finishing fit
problem: reconstruction
set:
  train.steps: 100
  train.finish: false
search:
  train.init_scale: {loguniform: [0.001, 1]}
  train.optimizer_options.history: {lograndint: [4, 64]}
trials: 12
