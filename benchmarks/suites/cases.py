"""The quantum internet and the logic gates, against the paper's package."""

import math
import time
from collections.abc import Callable, Iterator
from statistics import mean, median
from typing import Any

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from benchmarks.measure import Measured, Row, measure, speedup

OURS, PEER = "ours", "gradnet 0.5.0"
_SITES, _BATCH = 50, 100
_PEER_RECIPE_STEPS = 1600  # its notebook's annealing, all at batch 100
_TRUTH = {"and": [0, 0, 0, 1], "or": [0, 1, 1, 1], "xor": [0, 1, 1, 0]}
_PARTS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "no noise, no finishing step": ("mean", {"finish": False}, {"radius": 0}),
    "smoothing alone": ("mean", {"finish": False}, {}),
    "finishing step alone": ("mean", {}, {"radius": 0}),
    "both (the default)": ("mean", {}, {}),
    "both, `aggregate: min`": ("min", {}, {}),
}


def rows(quick: bool) -> Iterator[Row]:
    layouts = 3 if quick else 10
    for part, settings in _PARTS.items():
        run = _measured(quantum, layouts, *settings)
        shares, edges = run.found["shares"], run.found["edges"]
        quality = (
            f"{min(shares):.1%} to {max(shares):.1%} of the uniform MST (mean {mean(shares):.1%}); "
            f"{min(edges)} to {max(edges)} of its {_SITES - 1} edges"
        )
        yield run.row(f"quantum internet, each of {layouts} layouts", f"{OURS}, {part}", quality)
    yield from _step_rows(3 if quick else 20)
    for gate in _TRUTH:
        seeds, work = 2 if quick else 5, f"{gate.upper()} gate"
        ours, peer = _measured(our_gate, gate, seeds), _measured(peer_gate, gate, seeds)
        yield ours.row(work, OURS, _gate_quality(ours), speedup(ours.seconds, peer.seconds, PEER))
        yield peer.row(work, PEER, _gate_quality(peer))


def _step_rows(peer_steps: int) -> Iterator[Row]:
    work = f"quantum internet, batch {_BATCH}"
    ours = _measured(quantum, 1, "mean", {}, {"batch_size": _BATCH})
    peer = _measured(peer_quantum, peer_steps)
    step = peer.seconds / peer_steps
    versus = f"a step: {speedup(ours.seconds / ours.found['steps'], step, PEER)}"
    yield ours.row(work, OURS, f"{ours.found['shares'][0]:.1%} of the uniform MST", versus)
    quality = (
        f"stopped after {peer_steps} steps; its notebook's {_PEER_RECIPE_STEPS:,} would take "
        f"about {_PEER_RECIPE_STEPS * step / 60:.0f} minutes"
    )
    yield peer.row(work, PEER, quality)


def _measured(function: Callable[..., dict[str, Any]], *args: Any) -> Measured:
    if (run := measure(function, *args)) is None:
        raise TimeoutError(f"{function.__name__}{args} did not end.")
    return run


def _gate_quality(run: Measured) -> str:
    misses = np.array(run.found["misses"])
    solved, error = (np.abs(misses) < 0.5).all(1).sum(), median(np.linalg.norm(misses, axis=1))
    return f"all rows right from {solved} of {len(misses)} seeds; median ℓ₂ error {error:.2g}"


def _distances(layout: int) -> np.ndarray:
    sites = np.random.default_rng(100 + layout).uniform(0, 10, (_SITES, 2))
    return cdist(sites, sites)


def quantum(
    layouts: int, aggregate: str, train: dict[str, Any], smoothing: dict[str, Any]
) -> dict[str, Any]:
    """The mean time of a run, and each one's capacity and strongest tree beside the MST's."""
    from gradnet_core import Budget, DesignSpace, objective, optimize

    results, shares, edges = [], [], []
    for layout in range(layouts):
        distances = _distances(layout)
        space = DesignSpace(nodes=_SITES, cost=distances, budget=Budget(per_node=1))
        goal = objective("quantum_capacity", aggregate=aggregate)
        results.append(optimize(space, goal, train, smoothing))
        tree = minimum_spanning_tree(distances).toarray()
        shares.append(results[-1].value / -math.log2(1 - math.tanh(_SITES / 2 / tree.sum())))
        strongest = minimum_spanning_tree(-results[-1].network.to_scipy()).toarray()
        edges.append(int(np.count_nonzero((tree + tree.T) * strongest)))
    seconds, steps = mean(r.seconds for r in results), round(mean(r.steps for r in results))
    return {"seconds": seconds, "steps": steps, "shares": shares, "edges": edges}


def peer_quantum(steps: int) -> dict[str, Any]:
    """The first steps of the peer's notebook: Floyd–Warshall on each of 100 noisy networks."""
    import gradnet
    import torch

    apart = ~torch.eye(_SITES, dtype=torch.bool)

    def capacity(matrix: torch.Tensor) -> torch.Tensor:
        widest = matrix.tanh()
        for via in range(_SITES):
            widest = widest.maximum(widest[:, via, None].minimum(widest[via]))
        return -(1 - widest[apart]).log2().mean()

    def loss(model: Any) -> torch.Tensor:
        return -torch.stack([capacity(model(noise_amplitude=1.0)) for _ in range(_BATCH)]).mean()

    costs = torch.tensor(_distances(0), dtype=torch.float32)
    model = gradnet.GradNet(_SITES, _SITES, cost_matrix=costs, rand_init_weights=0)
    return {"seconds": _peer_seconds(model, loss, steps, 0.005), "steps": steps}


def our_gate(gate: str, seeds: int) -> dict[str, Any]:
    """The mean time of a run, and each seed's error in each row."""
    from gradnet_core import DesignSpace, objective, optimize

    space = DesignSpace(nodes=list("ABHO"), directed=True, changes="any", weights="any")
    runs = [optimize(space, objective("logic_gate", gate=gate), {"seed": s}) for s in range(seeds)]
    misses = [_misses(run.network.dense(), gate).tolist() for run in runs]
    seconds, steps = mean(run.seconds for run in runs), round(mean(run.steps for run in runs))
    return {"seconds": seconds, "steps": steps, "misses": misses}


def peer_gate(gate: str, seeds: int) -> dict[str, Any]:
    """The 2,000 Adam steps of the peer's notebook, on the same problem as ours: no budget."""
    import gradnet
    import torch

    steps, seconds, misses = 2000, [], []
    for seed in range(seeds):
        torch.manual_seed(seed)
        model = gradnet.GradNet(4, None, delta_sign="free", directed=True, rand_init_weights=1e-4)
        seconds.append(
            _peer_seconds(model, lambda m: _misses(m(), gate).square().mean(), steps, 0.01)
        )
        misses.append(_misses(model(), gate).tolist())
    return {"seconds": mean(seconds), "steps": steps, "misses": misses}


def _misses(matrix: Any, gate: str) -> Any:
    inputs = matrix.new_tensor([[0, 0, 1, 1], [0, 1, 0, 1]])
    return (matrix[3] @ (matrix[:, :2] @ inputs).tanh()).tanh() - matrix.new_tensor(_TRUTH[gate])


def _peer_seconds(model: Any, loss: Callable[[Any], Any], steps: int, lr: float) -> float:
    import gradnet
    import torch

    torch.optim.Adam([torch.zeros(1)])  # the first optimiser imports much of torch
    fit, began = gradnet.fit, time.perf_counter()
    fit(
        gn=model,
        loss_fn=loss,
        num_updates=steps,
        optim_kwargs={"lr": lr},
        device="cpu",
        verbose=False,
    )
    return time.perf_counter() - began
