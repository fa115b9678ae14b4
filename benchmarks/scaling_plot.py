"""Draw the time of 50 steps against a grid's size: `python -m benchmarks.scaling_plot`.

Both lines take 50 steps of Adam from uniform weights, on one thread. The sparse one is the built-in
objective. The dense one is the plain function that a user would write.
"""

import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import gradnet_core as gn
from benchmarks.measure import ROOT
from benchmarks.suites.connectivity import candidates

STEPS = 50
TRAIN = {"optimizer": "adam", "init": "uniform", "steps": STEPS, "gap": 0, "tolerance": 0}


def dense_loss(network: gn.Network) -> torch.Tensor:
    return -torch.linalg.eigvalsh(network.laplacian())[1]


LINES = {
    "dense: eigvalsh of the Laplacian": (dense_loss, (5, 8, 12, 18, 25)),
    "sparse: algebraic_connectivity": ("algebraic_connectivity", (12, 18, 32, 56, 100)),
}


def seconds(objective: object, side: int) -> float:
    space = gn.DesignSpace(candidates("grid", side), budget=gn.Budget(per_node=1))
    result = gn.optimize(space, objective, TRAIN)
    if result.steps != STEPS:
        raise RuntimeError(f"the {side} × {side} grid stopped at step {result.steps}")
    return result.seconds


def main() -> None:
    torch.set_num_threads(1)
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.subplots()
    for (label, (objective, sides)), marker in zip(LINES.items(), "so", strict=True):
        seconds(objective, sides[0])  # first calls load libraries
        with threadpool_limits(1):
            times = [seconds(objective, side) for side in sides]
        axes.loglog([side**2 for side in sides], times, marker=marker, label=label)
    axes.set(xlabel="nodes of a square grid", ylabel=f"seconds for {STEPS} steps, one CPU core")
    axes.grid(alpha=0.3)
    axes.set_ylim(top=3 * axes.get_ylim()[1])  # room for the legend
    axes.legend(loc="upper left", fontsize="small")
    figure.savefig(ROOT / "docs" / "images" / "scaling.png", dpi=110)


if __name__ == "__main__":
    main()
