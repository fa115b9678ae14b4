# `run/` is this problem as release 0.1 stored it, stopped at step 5 of its second restart.
network: {candidates: {generator: path_graph, n: 5}}
budget: {total: 2}
objective: {name: effective_resistance}
train: {init: random, gap: 1e-8}
restarts: 2
resources: {workers: 1}
output: {pictures: false}
