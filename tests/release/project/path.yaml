network: {candidates: links.csv}
budget: {total: 2}
objective: {python: "loss.py:loss", files: [scale.txt]}
train: {steps: 60, init: random, lr: 0.1}
smoothing: {radius: 0.1, batch_size: 4, anneal: linear}
resources: {workers: 1}
output: {pictures: false, checkpoint_seconds: 0}
