problem: path.yaml
search:
  train.lr: {loguniform: [0.05, 0.3]}
  smoothing.batch_size: {choice: [2, 3]}
trials: 4
