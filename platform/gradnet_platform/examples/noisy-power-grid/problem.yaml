# Reinforce a small power grid against fluctuating wind (swing equations of your own, with noise)
name: noisy-power-grid
network:
  base: lines.csv
  nodes: buses.csv
  candidates: base
  changes: increase
budget: {total: 12}
objective: {python: "model.py:angle_stress"}
train: {steps: 40, draws: 100}
smoothing: {batch_size: 2}
