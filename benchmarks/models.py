"""Models as users write them, once for both torch and JAX, and each solver's value and gradient."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import networkx as nx
import numpy as np
import torch

import gradnet_core as gn
from gradnet_core._graph import Array

Outcome = Callable[[float], tuple[float, Array]]
"""The loss and its gradient by the weights, at a relative tolerance."""


@dataclass(frozen=True)
class Case:
    """`rate(library, nodes' own values, t, x, network)` from `start`, and a loss of its states."""

    rate: Callable[..., Any]
    edges: Array
    weights: Array
    own: Array
    start: Array
    times: Array

    def network(self) -> gn.Network:
        weights = torch.tensor(self.weights, requires_grad=True)
        return gn.Network(weights, torch.tensor(self.edges), range(len(self.own)))


def sis(lib: Any, own: Any, t: Any, x: Any, network: Any) -> Any:
    return 0.3 * (1 - x) * network.matvec(x) - x


def kuramoto(lib: Any, own: Any, t: Any, x: Any, network: Any) -> Any:
    sines, cosines = lib.sin(x), lib.cos(x)
    return own + cosines * network.matvec(sines) - sines * network.matvec(cosines)


def fitzhugh_nagumo(lib: Any, own: Any, t: Any, x: Any, network: Any) -> Any:
    v, w = x[0], x[1]
    coupling = network.matvec(v) - network.strength() * v
    return lib.stack(
        [v - v**3 / 3 - w + 0.5 + 0.1 * own + 0.1 * coupling, 0.08 * (v + 0.7 - 0.8 * w)]
    )


def swing(lib: Any, own: Any, t: Any, x: Any, network: Any) -> Any:
    source, target = network.edges
    flow = network.weights * lib.sin(x[0][source] - x[0][target])
    if lib is torch:
        power = own.index_add(0, target, flow).index_add(0, source, -flow)
    else:
        power = own.at[target].add(flow).at[source].add(-flow)
    return lib.stack([x[1], power - 0.5 * x[1]])


def diffusion(lib: Any, own: Any, t: Any, x: Any, network: Any) -> Any:
    return network.matvec(x) - network.strength() * x


def loss(lib: Any, states: Any) -> Any:
    return (lib.sin(states) ** 2).mean()


def case(name: str, nodes: int, horizon: float = 10.0) -> Case:
    """Kuramoto's on all pairs, and the others on a Barabási-Albert network."""
    rng, dense = np.random.default_rng(0), name == "kuramoto"
    graph = nx.complete_graph(nodes) if dense else nx.barabasi_albert_graph(nodes, 3, seed=0)
    edges = np.array(graph.edges).T.copy()
    weights = rng.uniform(0.5, 1.5, edges.shape[1]) * (2 / nodes if dense else 1)
    if name == "diffusion":
        weights = 10 ** rng.uniform(0, 5, edges.shape[1]) * (rng.random(edges.shape[1]) < 0.2) + 0.1
    shape = (2, nodes) if name in ("fitzhugh_nagumo", "swing") else (nodes,)
    start = rng.random(shape) * (0.1 if name == "sis" else 1)
    times = np.linspace(0, horizon, 21)
    return Case(globals()[name], edges, weights, rng.normal(size=nodes), start, times)


def ours(model: Case, **options: Any) -> Outcome:
    """`integrate`, with its defaults but for the tolerance."""
    return _in_torch(
        model, lambda *given, **tolerances: gn.integrate(*given, **tolerances, **options)
    )


def torchdiffeq(model: Case) -> Outcome:
    """Its dopri5, differentiated through the steps."""
    from torchdiffeq import odeint

    return _in_torch(
        model, lambda f, net, *given, **more: odeint(lambda t, x: f(t, x, net), *given, **more)
    )


def _in_torch(model: Case, solve: Callable[..., torch.Tensor]) -> Outcome:
    own, start, times = map(torch.tensor, (model.own, model.start, model.times))
    f, first = partial(model.rate, torch, own), model.network()

    def outcome(rtol: float) -> tuple[float, Array]:
        network = first.with_weights(first.weights)
        value = loss(torch, solve(f, network, start, times, rtol=rtol, atol=rtol / 100))
        return value.item(), torch.autograd.grad(value, network.weights)[0].numpy()

    return outcome


def diffrax(model: Case) -> Outcome:
    """Its Tsit5 and default adjoint under `jax.jit`, in float64 on one thread."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import diffrax as dx
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    (source, target), n, own = model.edges, len(model.own), jnp.asarray(model.own)

    def value(weights: Any, rtol: Any) -> Any:
        def matvec(x: Any) -> Any:
            return (
                jnp.zeros(n).at[target].add(weights * x[source]).at[source].add(weights * x[target])
            )

        strength, product = matvec(jnp.ones(n)), matvec
        if len(source) > n * n / 16:
            matrix = jnp.zeros((n, n)).at[target, source].set(weights)
            product = (matrix + matrix.T).dot
        network = SimpleNamespace(
            matvec=product, strength=lambda: strength, edges=model.edges, weights=weights
        )
        solution = dx.diffeqsolve(
            dx.ODETerm(lambda t, x, _: model.rate(jnp, own, t, x, network)),
            *(dx.Tsit5(), model.times[0], model.times[-1], None, jnp.asarray(model.start)),
            saveat=dx.SaveAt(ts=model.times),
            stepsize_controller=dx.PIDController(rtol, rtol / 100),
        )
        return loss(jnp, solution.ys)

    compiled, weights = jax.jit(jax.value_and_grad(value)), jnp.asarray(model.weights)

    def outcome(rtol: float) -> tuple[float, Array]:
        found, gradient = compiled(weights, rtol)
        return float(found), np.asarray(gradient)

    return outcome
