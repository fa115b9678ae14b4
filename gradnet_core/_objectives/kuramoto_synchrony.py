"""The network on which Kuramoto oscillators keep closest in step."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.coupled import Coupled, each_sample, load_kernels
from gradnet_core._dynamics.plan import Plan, interpolation
from gradnet_core._dynamics.scoring import accurate_states, differentiable_states, with_gradient
from gradnet_core._dynamics.structure import structure
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._graph import Array, Graph
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._validation import Positive, Whole

_COHERENT = 0.05  # with 1 − r below this all along, the motion has no sudden turns to miss
_STRESS = 1.5  # in the first stage, a sample at time t counts as t to minus this power
_EARLY_EVALUATIONS = 60
_PERFECT = 1e-20  # a 1 − r below this is perfect synchrony, whose logarithm must stay finite


@dataclass
class KuramotoSynchrony(Objective):
    """Maximises the mean of r = |Σ exp(iθ)| / N under dθᵢ/dt = ωᵢ + Σⱼ Aᵢⱼ sin(θⱼ − θᵢ).

    Attributes:
        frequencies: ω, as a node attribute's name, a mapping by node name, or a list.
        horizon, samples: r is averaged over this many evenly spaced times, from 0 to the horizon.
        phases: θ at time 0, given like the frequencies. All are 0 by default.
    """

    name = "kuramoto_synchrony"
    maximize = True
    batched = True
    scale_free = True
    stages = 2
    _early_evaluations = 0

    frequencies: Any = "omega"
    horizon: Positive = 5.0
    samples: Annotated[Whole, Field(ge=2, le=1_000_000)] = 150
    phases: Any = None

    def check(self, space: DesignSpace) -> None:
        try:
            self._system(Network.from_graph(space.graph)).rates()
        except DivergenceError as error:
            raise InputError(str(error), "objective.horizon") from None
        if space.budget is None and np.isinf(space.upper).any():
            raise InputError(
                "without a limit, stronger coupling always synchronises better. Give a budget, "
                "such as {per_node: 2}, or network.max_weight.",
                "budget",
            )

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        search = {"optimizer": "lbfgs", "optimizer_options": {"history": 8}}
        return {"train": {**search, "init": "uniform", "tolerance": 1e-5}}

    def warm_up(self) -> None:
        load_kernels()

    def value(self, network: Network) -> Tensor:
        return each_sample(self._order, network)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        """log(1 − r), with a stress on early times in stage 0.

        An oscillator that has slipped from the others comes round to meet them again. Judged on
        all times from the start, descent would learn to speed it on its way rather than to hold it.
        """
        # No network changes the first sample, and it could drown the others in the logarithm.
        disorder = each_sample(self._estimated_disorder, network)
        later, value = disorder[..., 1:], 1 - disorder.mean(-1)
        if stage:
            return Evaluation((later.mean(-1) + _PERFECT).log().to(network.weights), value)
        stress = torch.arange(1, self.samples).to(later) ** -_STRESS
        loss = (later @ stress / stress.sum() + _PERFECT).log().to(network.weights)
        self._early_evaluations += 1
        settled = self._early_evaluations > _EARLY_EVALUATIONS or bool(later.max() < _COHERENT)
        return Evaluation(loss, value, settled=settled)

    def start(self, space: DesignSpace) -> None:
        self._early_evaluations = 0

    def state_dict(self) -> dict[str, Any]:
        return {"early_evaluations": self._early_evaluations}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._early_evaluations = state["early_evaluations"]

    def metrics(self, network: Network) -> dict[str, float]:
        return structure(network.to_graph(), self._oscillators(network)[0])

    def _oscillators(self, owner: Graph | Network) -> tuple[Array, Array]:
        """Frequencies and first phases. r is the same in a frame that turns at the mean rate."""
        variables = owner.variables if isinstance(owner, Network) else {}
        now = {name: values.detach().cpu().double().numpy() for name, values in variables.items()}
        table = Graph(owner.nodes, node_data={**owner.node_data, **now})
        frequencies = table.node_values(self.frequencies, "objective.frequencies")
        phases = np.zeros(len(frequencies))
        if self.phases is not None:
            phases += table.node_values(self.phases, "objective.phases")
        return frequencies - frequencies.mean(), phases

    def _system(self, network: Network) -> Coupled:
        frequencies, phases = self._oscillators(network)
        free = np.ones(len(phases))
        return Coupled(network, phases, frequencies, free, float(self.horizon), oscillate=True)

    def _order(self, network: Network) -> Tensor:
        phases = torch.from_numpy(accurate_states(self._system(network), self._times()))
        value = (1 - _disorder(phases).mean()).to(network.weights)
        return with_gradient(value, network, lambda: 1 - self._followed_disorder(network).mean())

    def _times(self) -> Array:
        return np.linspace(0, self.horizon, self.samples)

    def _variable(self, key: Any, network: Network) -> Tensor | None:
        """The values that a key names, if they are optimised with the weights."""
        return (
            network.node_values(key) if isinstance(key, str) and key in network.variables else None
        )

    def _followed_disorder(self, network: Network) -> Tensor:
        """1 − r at each sample, by adaptive steps, with gradients for node variables too."""
        system = self._system(network)
        start, drive = (self._variable(key, network) for key in (self.phases, self.frequencies))
        start = network.weights.new_tensor(system.start) if start is None else start
        drive = network.weights.new_tensor(system.drive) if drive is None else drive - drive.mean()
        return _disorder(differentiable_states(system, self._times(), start, drive))

    def _estimated_disorder(self, network: Network) -> Tensor:
        """The same by planned steps, unless it needs a gradient that their kernels do not give."""
        if any(self._variable(key, network) is not None for key in (self.phases, self.frequencies)):
            return self._followed_disorder(network)

        def sampled(disorder: Tensor, plan: Plan) -> Tensor:
            index, weights = (torch.from_numpy(a[1:]) for a in interpolation(plan, self.samples))
            return (disorder[index] * weights.to(disorder)).sum(-1).abs()

        system = self._system(network)
        later = system.measure(_disorder, sampled, _COHERENT, _PERFECT)
        first = 0.0 if self.phases is None else float(_disorder(torch.from_numpy(system.start)))
        return torch.nn.functional.pad(later, (1, 0), value=first)


def _disorder(phases: Tensor) -> Tensor:
    """1 − r as the mean of 2 sin²((θ − ψ)/2), which keeps its digits as r nears 1.

    The mean phase ψ minimises that mean, so it needs no gradient.
    """
    fixed = phases.detach()
    centre = torch.atan2(fixed.sin().sum(-1, keepdim=True), fixed.cos().sum(-1, keepdim=True))
    return 2 * ((phases - centre) / 2).sin().square().mean(-1)
