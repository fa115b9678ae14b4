"""Nodes that pull on each other along edges: Kuramoto's oscillators, and diffusion."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics.plan import MOST_STAGES, Plan, make_plan, require_affordable, rounded_up
from gradnet_core._dynamics.recompute import recomputed
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network

_TAPE_NUMBERS = 1 << 22  # stages × nodes held at once; beyond that, stages are computed twice
_MATRIX_FILL = 1 / 12  # above this share of N², the kernels are faster with a matrix
_AGREEMENT = 0.03  # between a result and that of steps twice as long, whose error is 4 to 16 times
_HALVINGS = 4  # chaotic runs never agree, so the finest of these is taken as it is
_OUTLIERS = 0.001  # the share of nodes at each end whose drift is too fast to be worth following

Observe = Callable[[Tensor], Tensor]


def kuramoto_pull(phases: Tensor, network: Network) -> Tensor:
    """Σⱼ Aᵢⱼ sin(θⱼ − θᵢ), from two products rather than a sine for each pair."""
    sines, cosines = phases.sin(), phases.cos()
    return cosines * network.matvec(sines) - sines * network.matvec(cosines)


def stiffness(network: Network) -> float:
    """Gershgorin's bound on the rate at which the coupling moves a state."""
    return 2 * float(network.with_weights(network.weights.detach().abs()).strength().max())


def each_sample(function: Callable[[Network], Tensor], network: Network) -> Tensor:
    """A result for each network of a batch. Each takes its own steps, whatever the others are."""
    if network.weights.ndim == 1:
        return function(network)
    batch = network.weights.shape[:-1]
    found = torch.stack([function(network._sample(k)) for k in range(batch.numel())])
    return found.unflatten(0, batch)


@dataclass(frozen=True, eq=False)
class Coupled:
    """dxᵢ/dt = driveᵢ + freeᵢ Σⱼ Aᵢⱼ g(xⱼ − xᵢ) from `start` to the horizon, on one network.

    g is the sine if the nodes `oscillate`, and otherwise the identity.
    """

    network: Network
    start: Array
    drive: Array
    free: Array
    horizon: float
    oscillate: bool

    def rates(self) -> tuple[float, float]:
        """Stiffness and turning over the horizon. Raises `DivergenceError` if either is vast."""
        reach = rounded_up(stiffness(self.network) * self.horizon)
        skipped = int(_OUTLIERS * len(self.drive))
        low, high = np.sort(self.drive)[[skipped, -1 - skipped]]
        turning = float(high - low) * self.horizon
        require_affordable(reach, turning)
        return reach, turning

    def measure(
        self,
        observe: Observe,
        summarise: Callable[[Tensor, Plan], Tensor],
        tame: float,
        floor: float,
    ) -> Tensor:
        """`summarise(observations, plan)`, on steps that are short enough. Float64 on a CPU.

        `observe` turns states, one row a step, into what is kept of them. The first plan serves if
        no observation is larger than `tame`. Otherwise the steps are halved until the summary's
        mean agrees with that of steps twice as long. Differences below `floor` do not count.
        """
        reach, turning = self.rates()

        def run(scale: float) -> tuple[Tensor, float, bool]:
            plan = make_plan(self.horizon, reach, turning, scale)
            seen = self.follow(plan, observe)
            found = summarise(seen, plan)
            return found, found.detach().mean().item(), seen.detach().abs().max().item() <= tame

        found, number, trusted = run(1.0)
        if trusted:
            return found
        with torch.no_grad():
            rough = run(2.0)[1]
        for halvings in range(1, _HALVINGS + 1):
            agreed = abs(number - rough) <= _AGREEMENT * abs(number) + floor < np.inf
            if agreed or turning * 2**halvings > MOST_STAGES / 4:
                break
            rough, (found, number, _) = number, run(0.5**halvings)
        if not np.isfinite(number):
            raise DivergenceError("the dynamics blow up. Lower the budget, or shorten the horizon.")
        return found

    def follow(self, plan: Plan, observe: Observe, compiled: bool | None = None) -> Tensor:
        """What is observed at each of the plan's times. The kernels serve a CPU, torch the rest."""
        weights = self.network.weights
        compiled = weights.is_cpu if compiled is None else compiled
        weights = weights.double() if compiled else weights
        state = weights.new_tensor(self.start)

        def piece(part: Plan, skip: int, weights: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
            states = (_Compiled.apply if compiled else _plain)(self, part, weights, state)
            return observe(states[1:] if skip else states), states[-1].clone()

        # Plain torch keeps numbers for each edge as well, and several for each node.
        width = len(state) if compiled else 4 * len(state) + min(len(weights), 64 * len(state))
        *earlier, last = plan.split(max(1, _TAPE_NUMBERS // width))
        seen: list[Tensor] = []
        for part in earlier:
            observed, state = recomputed(partial(piece, part, int(bool(seen))), weights, state)
            seen.append(observed)
        observed = piece(last, int(bool(seen)), weights, state)[0]
        return torch.cat([*seen, observed]) if seen else observed

    @cached_property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The network as the kernels take it: a matrix, or else edges and weights."""
        network = self.network.with_weights(self.network.weights.detach().double())
        if len(network.weights) > _MATRIX_FILL * network.num_nodes**2:
            return network.dense().contiguous().numpy(), np.zeros((2, 0), np.uint32), np.zeros(0)
        edges = network.edges.numpy().astype(np.uint32, order="C")  # unsigned, so no wrap-around
        return np.zeros((0, 0)), edges, network.weights.contiguous().numpy()


def load_kernels() -> None:
    """Compile the kernels, or read them from Numba's cache."""
    weights = torch.ones(1, dtype=torch.float64, requires_grad=True)
    pair = Network(weights, torch.tensor([[0], [1]]), range(2))
    system = Coupled(pair, np.zeros(2), np.zeros(2), np.ones(2), 1.0, oscillate=True)
    with torch.enable_grad():
        system.follow(make_plan(1.0, 0.0, 0.0, 2.0), torch.sin).sum().backward()


def _plain(system: Coupled, plan: Plan, weights: Tensor, state: Tensor) -> Tensor:
    network = system.network.with_weights(weights)
    drive, free = weights.new_tensor(system.drive), weights.new_tensor(system.free)
    strength = network.strength()

    def rate(x: Tensor) -> Tensor:
        pull = kuramoto_pull(x, network) if system.oscillate else network.matvec(x) - strength * x
        return drive + free * pull

    states = [state[None]]
    for stages in np.split(plan.stages, plan.starts[1:-1]):
        now = before = torch.zeros_like(states[0])
        first = rate(states[-1])
        for m, (mu, nu, a, g) in enumerate(stages.tolist()):
            speed = rate(states[-1] + now) if m else first
            now, before = mu * now + nu * before + a * speed + g * first, now
        states.append(states[-1] + now)
    return torch.cat(states)


class _Compiled(torch.autograd.Function):
    """`_plain` by way of the kernels."""

    @staticmethod
    def forward(ctx: Any, system: Coupled, plan: Plan, weights: Tensor, state: Tensor) -> Tensor:
        from gradnet_core._dynamics.kernels import advance

        states = np.empty((len(plan.starts), len(state)))
        states[0] = state.detach().numpy()
        tape = np.empty((3, len(plan.stages), len(state)))
        model = (system.network.directed, system.free, float(system.oscillate))
        advance(plan.stages, plan.starts, *system.arrays, *model, system.drive, states, tape)
        ctx.work = system, plan, tape
        return torch.from_numpy(states)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, slopes: Tensor) -> tuple[None, None, Tensor, Tensor]:
        from gradnet_core._dynamics.kernels import retrace

        system, plan, tape = ctx.work
        (matrix, edges, weights), directed = system.arrays, system.network.directed
        model = (directed, system.free, float(system.oscillate))
        transposed = matrix.T.copy() if directed else matrix
        by_state, by_rate = slopes.numpy().copy(), np.empty(tape.shape[1:])
        by_weight = np.zeros(len(weights))
        outputs = (by_state, by_rate, by_weight)
        retrace(plan.stages, plan.starts, transposed, edges, weights, *model, tape, *outputs)
        if len(matrix):
            by_entry = (by_rate * tape[1]).T @ tape[0] - (by_rate * tape[0]).T @ tape[1]
            source, target = system.network.edges.numpy()
            by_entry = by_entry if directed else by_entry + by_entry.T
            by_weight = by_entry.take(target * len(matrix) + source)
        return None, None, torch.from_numpy(by_weight), torch.from_numpy(by_state[0].copy())
