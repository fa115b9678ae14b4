# Settings that find an XOR gate from every start: the mean error of five seeds
problem: xor-gate
search:
  train.lr: {loguniform: [0.02, 1]}
  train.init_mix: {uniform: [0.05, 1]}
trials: 16
seeds: 5
