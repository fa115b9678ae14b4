"""Synchrony and the karate club beside `gradnet` 0.5.0, and a large network."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import networkx as nx
import numpy as np
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import gradnet_core as gn
from benchmarks.measure import Measured, Row, measure, speedup
from gradnet_core._graph import Array

PEER = "gradnet 0.5.0"
WORK = {
    "kuramoto": "Kuramoto synchrony, N = 100",
    "karate-club": "karate club",
}
OMEGA = np.linspace(0, 1, 100)


def quality(example: str, matrix: Array) -> str:
    """A network's score, by SciPy and NetworkX, whoever found it."""
    if example == "kuramoto":

        def rate(t: float, x: Array) -> Array:
            return OMEGA + np.cos(x) * (matrix @ np.sin(x)) - np.sin(x) * (matrix @ np.cos(x))

        times = np.linspace(0, 5, 150)
        phases = solve_ivp(rate, (0, 5), np.zeros(100), "DOP853", times, rtol=1e-11, atol=1e-11).y.T
        used = np.count_nonzero(matrix > 1e-3 * matrix.max()) / (100 * 99)
        return f"mean r {np.abs(np.exp(1j * phases).mean(1)).mean():.7f}, {used:.1%} of pairs"
    ties = nx.from_numpy_array(matrix > 0.01 * matrix.max())  # the peer leaves no exact zeros
    side, clubs = nx.node_connected_component(ties, 0), nx.karate_club_graph().nodes("club")
    misplaced = sum((node in side) != (club == "Mr. Hi") for node, club in clubs)
    return f"components: {nx.number_connected_components(ties)}, misplaced: {misplaced}"


def ours(example: str) -> dict[str, Any]:
    """A bundled example with its default settings."""
    from gradnet_core._training.optimize import solve
    from gradnet_platform._problem.problem import load_problem
    from gradnet_platform._problem.task import build_task

    task = build_task(load_problem(example))
    result = solve(task.space, task.objective, task.train, task.smoothing)
    score = quality(example, result.network.to_numpy())
    return {"seconds": result.seconds, "steps": result.steps, "quality": score}


def peer(example: str, steps: int) -> dict[str, Any]:
    """The peer with Adam, its default solver, and the settings of its notebooks."""
    from gradnet import fit

    model, loss, lr = _peer_synchrony() if example == "kuramoto" else _peer_tension()
    best: list[Any] = [np.inf, None]

    def watched(model: Any) -> Tensor:
        """The loss, keeping the best network as a checkpoint would, but without writing files."""
        value = loss(model)
        if value.item() < best[0]:
            best[:] = value.item(), model().detach().double().numpy()
        return value

    torch.optim.Adam([torch.zeros(1)])  # its first use imports for seconds
    began = time.perf_counter()
    options = {"optim_kwargs": {"lr": lr}, "device": "cpu", "seed": 0, "verbose": False}
    fit(gn=model, loss_fn=watched, num_updates=steps, **options)
    seconds = time.perf_counter() - began
    score = quality(example, best[1])
    return {"seconds": seconds, "steps": steps, "quality": score}


def sparse(nodes: int, steps: int) -> dict[str, Any]:
    """Synchrony with ten candidates at each node."""
    space = gn.DesignSpace(nx.random_regular_graph(10, nodes, seed=0), budget=gn.Budget(per_node=2))
    goal = gn.objective("kuramoto_synchrony", frequencies=np.random.default_rng(0).random(nodes))
    result = gn.optimize(space, goal, {"steps": steps})
    score = f"mean r {result.initial_value:.5f} to {result.value:.5f}"
    return {"seconds": result.seconds, "steps": result.steps, "quality": score}


def own_kernels(example: str) -> dict[str, Any]:
    """A built-in model's value and gradient at the uniform start, and the same by `integrate`."""
    from gradnet_platform._problem.problem import load_problem
    from gradnet_platform._problem.task import build_task

    task = build_task(load_problem(example))
    network = gn.optimize(task.space, task.objective, {"steps": 0, "finish": False}).network
    omega, opinions = torch.tensor(OMEGA), torch.tensor([1.0, *[0.0] * 32, -1.0]).double()
    free, options = 1 - opinions.abs(), {"compile": True, "rtol": 1e-4}

    def oscillate(t: Tensor, x: Tensor, net: gn.Network) -> Tensor:
        sines, cosines = x.sin(), x.cos()
        return omega + cosines * net.matvec(sines) - sines * net.matvec(cosines)

    def spread(t: Tensor, x: Tensor, net: gn.Network) -> Tensor:
        return free * (net.matvec(x) - net.strength() * x)

    def general(net: gn.Network) -> Tensor:
        if example == "kuramoto":
            x = gn.integrate(oscillate, net, 0 * omega, np.linspace(0, 5, 150), **options)
            return x.cos().mean(1).hypot(x.sin().mean(1)).mean()
        end = gn.integrate(spread, net, opinions, [0, 10], **options)[-1]
        return net.weights @ end[net.edges].diff(dim=0)[0].square() / net.weights.sum()

    def built_in(net: gn.Network) -> Tensor:
        return task.objective.evaluate(net, task.objective.stages - 1).loss

    def timed(loss: Callable[[gn.Network], Tensor]) -> float:
        began = time.perf_counter()
        loss(network.with_weights(network.weights.clone().requires_grad_())).backward()
        return time.perf_counter() - began

    own, other = (min(timed(loss) for _ in range(50)) for loss in (built_in, general))
    return {"seconds": own, "general": other}


def rows(quick: bool) -> Iterator[Row]:
    """With `quick`, the large network takes only 20 steps."""
    for example, steps in {"kuramoto": 1000, "karate-club": 250}.items():
        if mine := measure(ours, example):
            yield mine.row(WORK[example], "ours", mine.found["quality"])
        if theirs := measure(peer, example, steps):
            versus = _versus(mine, theirs) if mine else ""
            yield theirs.row(WORK[example], PEER, theirs.found["quality"], versus)
        if kernels := measure(own_kernels, example):
            versus = speedup(kernels.seconds, kernels.found["general"], "`integrate` at rtol 1e-4")
            yield Row(
                WORK[example], "our own kernels", "one gradient", kernels.seconds, versus=versus
            )
    if large := measure(sparse, 10_000, 20 if quick else 1000):
        yield large.row("Kuramoto synchrony, sparse, N = 10,000", "ours", large.found["quality"])


def _versus(mine: Measured, theirs: Measured) -> str:
    a_step = speedup(*(run.seconds / run.found["steps"] for run in (theirs, mine)), "ours a step")
    return f"{speedup(theirs.seconds, mine.seconds, 'ours')}; {a_step}"


Setup = tuple[Any, Callable[[Any], Tensor], float]


def _oscillators(omega: Array) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    drive = torch.tensor(omega, dtype=torch.float32)

    def rate(t: Tensor, x: Tensor, matrix: Tensor) -> Tensor:
        sines, cosines = x.sin(), x.cos()
        return drive + cosines * (sines @ matrix) - sines * (cosines @ matrix)

    return rate


def _peer_synchrony() -> Setup:
    from gradnet import GradNet, integrate_ode

    rate, times = _oscillators(OMEGA), torch.linspace(0, 5, 150)

    def loss(model: Any) -> Tensor:
        phases = integrate_ode(model, rate, torch.zeros(100), times)[1]
        return 1 - torch.exp(1j * phases).mean(1).abs().mean()

    return GradNet(100, budget=200, rand_init_weights=False), loss, 1.0


def _peer_tension() -> Setup:
    from gradnet import GradNet, integrate_ode

    base = nx.to_numpy_array(nx.karate_club_graph())
    start = torch.tensor([1.0, *[0.0] * 32, -1.0])
    free = 1 - start.abs()

    def rate(t: Tensor, x: Tensor, matrix: Tensor) -> Tensor:
        return free * (matrix @ x - matrix.sum(1) * x)

    def loss(model: Any) -> Tensor:
        matrix = model()
        end = integrate_ode(matrix, rate, start, torch.linspace(0, 10, 50))[1][-1]
        return (matrix * (end[:, None] - end).square()).sum() / matrix.sum()

    rules = {"delta_sign": "nonpositive", "final_sign": "nonnegative", "strict_budget": False}
    model = GradNet(34, 100, (base > 0) * 1.0, base, rand_init_weights=1e-4, **rules)
    return model, loss, 0.008
