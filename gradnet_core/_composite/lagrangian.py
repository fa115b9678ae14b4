"""An objective with its limits, as one loss for the training loop: an augmented Lagrangian.

See Nocedal and Wright, Numerical Optimization, chapter 17. Each stage updates the multipliers and
sharpens the terms' smooth stand-ins.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._composite.limits import TOLERATED, Limit
from gradnet_core._composite.proofs import least_over, worth_searching
from gradnet_core._composite.scenarios import Scenarios
from gradnet_core._composite.sums import Sum
from gradnet_core._composite.tangents import refit_of_sum, sign_of, tangent_of
from gradnet_core._convex import Tangent
from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective

_STAGES_WITH_LIMITS = 20
_FIRST_PENALTY, _PENALTY_GROWTH, _LARGEST_PENALTY = 10.0, 3.0, 1e6
_WINDOW = 8  # evaluations over which progress is judged
_SLOW = 0.002  # progress in a window, as a share of what later stages can still gain
_LEAST_BLUR = 1e-5
_BOUND_EVERY = 4  # evaluations
_REFIT_EVERY, _WORTH_REFIT = 24, 3e-3  # evaluations, and the blur below which it can end a run
_GAPS = ((1000, 2e-3), (50, 1e-3), (0, 2e-4))  # the default, above so many nodes


class Composite(Objective):
    """Minimises f/F + Σ (max(0, μ + ρc)² − μ²)/2ρ, where c is a limit's excess in its own scale.

    Attributes:
        numbers: All that changes the loss from stage to stage, which shards are sent: F and ρ,
            then the limits' μ, scales, and shifts. A shift is the gap between a limit's stand-in
            and its true value, so that it is the true value which comes to meet the limit.
    """

    batched = True
    scale_free = True

    def __init__(self, objective: Objective, limits: Sequence[Limit] = ()) -> None:
        self.objective, self.limits = objective, limits
        self.name, self.maximize = objective.name, objective.maximize
        self._keeps_finish = objective._keeps_finish
        # Two limits on one objective evaluate it once.
        self._limited = list({id(limit.objective): limit.objective for limit in limits}.values())

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        own = self.objective.defaults(space)
        if own.get("smoothing", {}).get("radius"):
            return own
        gap = next(gap for nodes, gap in _GAPS if len(space.graph.nodes) > nodes)
        return {"train": {"optimizer": "lbfgs", "steps": 4000, "tolerance": 1e-8, "gap": gap}}

    def warm_up(self) -> None:
        for objective in (self.objective, *self._limited):
            objective.warm_up()

    def start(self, space: DesignSpace) -> None:
        for objective in (self.objective, *self._limited):
            objective.start(space)
        self._space = space
        self.stages = _STAGES_WITH_LIMITS if self.limits else self.objective.stages
        scales = [abs(limit.number) or 1.0 for limit in self.limits]
        zeros = np.zeros(len(self.limits))
        self.numbers: Array = np.r_[1.0, _FIRST_PENALTY, zeros, scales, zeros]
        self._stage, self._residual = -1, math.inf
        self._count, self._lowest = 0, list[float]()

    def __call__(self, network: Network) -> Tensor:
        return self.objective(network)

    def loss_and_violation(self, network: Network, stage: int) -> list[Tensor]:
        """Stand-ins for the objective as a loss, and for the sum of the limits' violations."""
        violation = network.weights.new_zeros(())
        for limit, own in zip(self.limits, self.limit_tangents(network, stage), strict=True):
            if limit.excess(own.value) > 0:
                violation = violation + limit.excess(own.smooth) / (abs(limit.number) or 1.0)
        return [sign_of(self) * tangent_of(self.objective, network, stage).smooth, violation]

    def value(self, network: Network) -> Tensor:
        return self.objective.value(network)

    def limit_values(self, network: Network) -> list[float]:
        """The true value of each limit's objective."""
        found = {id(own): float(own.value(network).detach()) for own in self._limited}
        return [found[id(limit.objective)] for limit in self.limits]

    def limit_tangents(self, network: Network, stage: int) -> list[Tangent]:
        """The tangent of each limit's objective."""
        found = {id(own): tangent_of(own, network, stage) for own in self._limited}
        return [found[id(limit.objective)] for limit in self.limits]

    def violation(self, values: Sequence[float]) -> float:
        """The largest violation, given the limits' values."""
        return max(map(Limit.violation, self.limits, values), default=0.0)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        main, others = (
            tangent_of(self.objective, network, stage),
            self.limit_tangents(network, stage),
        )
        size, penalty = self.numbers[:2]
        loss, pulls = sign_of(self) * main.smooth / size, self._pulls(others)
        for pull, multiplier in zip(pulls, self._per_limit[0], strict=True):
            loss = loss + (pull.square() - multiplier**2) / (2 * penalty)
        if loss.ndim:
            return Evaluation(loss, main.value)
        values = [float(own.value) for own in others]
        metrics = dict(self.objective.latest) if isinstance(self.objective, Sum) else {}
        metrics |= {f"limit/{lim.label}": v for lim, v in zip(self.limits, values, strict=True)}
        bound, settled = self._judge(network, float(loss.detach()), main, others, pulls)
        return Evaluation(loss, main.value, bound, settled, metrics, self.violation(values))

    def prepare(self, network: Network, stage: int, params: Tensor) -> None:
        """Begin a stage at this network, which is a function of `params`."""
        multipliers, old_scales, _ = self._per_limit
        old_size, penalty = self.numbers[:2]
        if stage < self._stage:  # a shake: its violation says nothing of the multipliers
            penalty, self._residual = _FIRST_PENALTY * _PENALTY_GROWTH, math.inf
        elif self._stage >= 0 and self.limits:
            pulls = _numbers(self._pulls(self.limit_tangents(network, self._stage)))
            residual = float(np.abs(pulls - multipliers).max() / penalty)
            if residual > max(self._residual / 2, TOLERATED / 10):
                penalty = min(penalty * _PENALTY_GROWTH, _LARGEST_PENALTY)
            multipliers, self._residual = pulls, residual

        def reach(tangent: Tangent) -> float:
            """How much it varies over parameters of the size that they have."""
            slope = torch.autograd.grad(tangent.smooth, params, retain_graph=True)[0]
            return float(slope.norm().nan_to_num(0, 0) * params.detach().norm())

        main, others = (
            tangent_of(self.objective, network, stage),
            self.limit_tangents(network, stage),
        )
        size = max(abs(float(main.value)), reach(main), old_size / 100 * (self._stage >= 0)) or 1.0
        scales, shifts = np.ones(len(others)), np.zeros(len(others))
        for k, (limit, own) in enumerate(zip(self.limits, others, strict=True)):
            varies = max(reach(own), abs(limit.excess(float(own.value))), abs(limit.number) / 1000)
            scales[k] = min(varies, abs(limit.number) or math.inf) or 1.0
            shifts[k] = float(own.smooth.detach() - own.value)
            if 0 < abs(limit.number) < abs(value := float(own.value)):
                shifts[k] *= abs(limit.number / value)  # or the shift alone could meet the limit
        multipliers = multipliers * (old_size / size) * (scales / old_scales)
        self.numbers = np.r_[size, penalty, multipliers, scales, shifts]
        self._stage, self._count, self._lowest = stage, 0, []

    def bound(self, network: Network) -> float | None:
        network, stage = _leaf(network), max(self._stage, 0)
        main, others = (
            tangent_of(self.objective, network, stage),
            self.limit_tangents(network, stage),
        )
        return self._bound(network, main, others, self._pulls(others), refit=True)[0]

    def constraints(self, network: Network) -> list[dict[str, Any]]:
        """Each limit with its value, as a result lists them."""
        return [
            {
                "name": own.label,
                "value": v,
                "limit": own.number,
                "violation": max(own.excess(v), 0.0),
            }
            for own, v in zip(self.limits, self.limit_values(network), strict=True)
        ]

    def worst_cases(self, network: Network) -> list[dict[str, Any]]:
        """Those of the objective, or else of the first limit that failures affect."""
        failing = (part for part in self._parts() if isinstance(part, Scenarios))
        return next((part.worst_cases(network) for part in failing), [])

    def why_infeasible(self, network: Network) -> str:
        """Which limit this network misses most, and whether every network must miss one."""
        pairs = zip(self.limits, self.limit_values(network), strict=True)
        limit, value = max(pairs, key=lambda pair: pair[0].violation(pair[1]))
        missed = f"The limit {limit} is not met: the closest network found has {value:.7g}."
        network, alone = _leaf(network), np.array([own is limit for own in self.limits], float)
        least = np.full(2, -math.inf)
        for stage in range(max(own.stages for own in self._limited)):
            others = self.limit_tangents(network, stage)
            together = _numbers(self._pulls(others)) / self._per_limit[1]
            found = [self._least_excess(network, others, mix) for mix in (alone, together)]
            least = np.maximum(least, found)
        if least[0] > 0:
            side, reach = (
                "below" if limit.sign > 0 else "above",
                limit.number + limit.sign * least[0],
            )
            return f"{missed} No admissible network gets {side} {reach:.7g}: that is proven."
        if least[1] > 0:
            return f"{missed} No admissible network meets all the limits at once: that is proven."
        return f"{missed} That none does is not proven: try more restarts, or loosen the limit."

    def metrics(self, network: Network) -> dict[str, float]:
        return self.objective.metrics(network)

    def finish(self, network: Network) -> Array | Network | None:
        return self.objective.finish(network)

    def state_dict(self) -> dict[str, Any]:
        return {
            "numbers": self.numbers.tolist(),
            "progress": [self._stage, self._residual, self._count, list(self._lowest)],
            "parts": [own.state_dict() for own in (self.objective, *self._limited)],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.numbers = np.array(state["numbers"])
        self._stage, self._residual, self._count, self._lowest = state["progress"]
        for own, saved in zip((self.objective, *self._limited), state["parts"], strict=True):
            own.load_state_dict(saved)

    def _columns(self, network: Network) -> tuple[dict[str, Array], dict[str, Array]]:
        return self.objective._columns(network)

    def _parts(self) -> Iterator[Objective]:
        yield self
        for objective in (self.objective, *self._limited):
            yield from objective._parts()

    @property
    def _per_limit(self) -> Array:
        return self.numbers[2:].reshape(3, -1)

    def _pulls(self, tangents: Sequence[Tangent]) -> list[Tensor]:
        """The multipliers that these values call for: the slope of the penalty by each c."""
        rows = zip(self.limits, tangents, *self._per_limit.tolist(), strict=True)
        return [
            (multiplier + self.numbers[1] * limit.excess(own.smooth - shift) / scale).clamp(min=0)
            for limit, own, multiplier, scale, shift in rows
        ]

    def _judge(
        self,
        network: Network,
        loss: float,
        main: Tangent,
        others: list[Tangent],
        pulls: list[Tensor],
    ) -> tuple[float | None, bool]:
        """The bound, and whether this stage has much less to give than the later ones.

        The *blur* is about what they can give: what the stand-ins and the multipliers are off by.
        """
        blur = abs(float(main.smooth.detach() - main.value)) / self.numbers[0]
        rows = zip(self.limits, others, _numbers(pulls), *self._per_limit[:2], strict=True)
        for limit, own, pull, multiplier, scale in rows:
            off = abs(float(own.smooth.detach() - own.value)) + abs(limit.excess(float(own.value)))
            blur += max(pull, multiplier) * off / scale
        self._count += 1
        self._lowest = [*self._lowest[-_WINDOW:], min([loss, *self._lowest[-1:]])]
        gained = self._lowest[0] - self._lowest[-1]
        slow = len(self._lowest) > _WINDOW and gained < _SLOW * max(blur, _LEAST_BLUR)
        refit = blur < _WORTH_REFIT and (slow or not self._count % _REFIT_EVERY)
        if (self._count % _BOUND_EVERY and not refit) or not network.weights.requires_grad:
            return None, slow
        bound, left = self._bound(network, main, others, pulls, refit)
        return bound, slow or left < blur / 4

    def _bound(
        self,
        network: Network,
        main: Tangent,
        others: list[Tangent],
        pulls: list[Tensor],
        refit: bool,
    ) -> tuple[float | None, float]:
        """The bound, and the most that this stage's loss has left to gain."""
        convex = all(limit.convex for limit in self.limits) and not network.variables
        if main.linear is None or not convex or any(own.linear is None for own in others):
            return None, math.inf
        sign, size = sign_of(self), self.numbers[0]
        prices = _numbers(pulls) * size / self._per_limit[1] * [own.sign for own in self.limits]
        at_limits = float(prices @ [limit.number for limit in self.limits])
        factors, tangents = [sign, *prices.tolist()], [main, *others]
        terms: Any = zip(factors, tangents, strict=True)
        lagrangian: Any = sum(factor * own.linear for factor, own in terms) - at_limits
        space, ceiling = worth_searching(
            self._space, self.objective, float(main.value), self.limits
        )
        least = least_over(space, lagrangian, network.weights)
        if refit and (fit := refit_of_sum(factors, tangents, network.weights)):
            tighter = fit(space, np.zeros(space.size)) - at_limits
            least = max(least, least_over(space, tighter, network.weights))
        bound = max(min(least, ceiling), 0.0) if math.isfinite(ceiling) else least
        left = (float(lagrangian.detach()) - least) / size
        return sign * bound if math.isfinite(bound) else None, left

    def _least_excess(self, network: Network, tangents: list[Tangent], mix: Array) -> float:
        """A number that this mixture of the limits' excesses stays above, on the whole space."""
        rows = [row for row in zip(self.limits, tangents, mix.tolist(), strict=True) if row[2]]
        if not rows or network.variables:
            return -math.inf
        if not all(limit.convex and own.linear is not None for limit, own, _ in rows):
            return -math.inf
        mixed: Any = sum(share * limit.excess(own.linear) for limit, own, share in rows)
        others = self.limits if len(rows) > 1 else ()
        space = worth_searching(self._space, Objective(), math.inf, others)[0]
        return least_over(space, mixed, network.weights)


def _numbers(tensors: Sequence[Tensor]) -> Array:
    return np.array([float(tensor.detach()) for tensor in tensors])


def _leaf(network: Network) -> Network:
    return network.with_weights(network.weights.detach().requires_grad_())
