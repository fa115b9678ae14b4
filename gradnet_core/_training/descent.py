"""One pass of the loop over one design space."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from gradnet_core._composite.lagrangian import Composite
from gradnet_core._composite.limits import MET
from gradnet_core._design.pruning import keeping
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Objective
from gradnet_core._seeding import drawing
from gradnet_core._training.averaging import FEWEST_DRAWS
from gradnet_core._training.loop import Loop
from gradnet_core._training.loss import Loss
from gradnet_core._training.parameters import Design, JointEncoding
from gradnet_core._training.probing import probe, start_objective
from gradnet_core._training.progress import Observer
from gradnet_core._training.randomness import COMPARING, common_seed
from gradnet_core._training.repair import repaired
from gradnet_core._training.settings import Smoothing, Training
from gradnet_core._training.sources import Batch, Shard

CUT_SHORT = ("stopped", "time")


class Score(NamedTuple):
    """The lower score is the better network: first by its limits, then by its objective.

    `violation` is 0 where the limits are met, and `loss` is the value, negated if it is maximised.
    A network without a value has both infinite.
    """

    violation: float
    loss: float
    value: float


@dataclass(frozen=True)
class Found:
    """The best network so far, on the edges of its space, and how the run has gone.

    `stages` are the names and values of the stages that are done, from "start" on.
    """

    weights: Array
    value: float
    initial_value: float
    bound: float | None
    stop: str
    message: str
    steps: int
    variables: Mapping[str, Array] = field(default_factory=dict)
    violation: float = 0.0
    stages: tuple[tuple[str, float], ...] = ()
    start: Design | None = None

    @property
    def design(self) -> Design:
        return Design(self.weights, self.variables)

    def at(self, design: Design, score: Score) -> "Found":
        """The same run with another network."""
        numbers = {"weights": design.weights, "variables": design.variables}
        return replace(self, value=score.value, violation=score.violation, **numbers)  # type: ignore[arg-type]

    def after(self, stage: str) -> "Found":
        """With the present value recorded as this stage's."""
        return replace(self, stages=(*self.stages, (stage, self.value)))


@dataclass(frozen=True)
class Descent:
    """What stays the same from pass to pass.

    Attributes:
        shard: Has others help with a step's samples.
        variables: The node variables' values, for `network` and for the start of a pass.
        thorough: Whether a pass tries to leave the point where it stalls.
    """

    objective: Objective
    train: Training
    smoothing: Smoothing
    shard: Shard | None = None
    variables: Mapping[str, Array] = field(default_factory=dict)
    thorough: bool = True

    def run(
        self,
        space: DesignSpace,
        start: Array | None,
        observers: Sequence[Observer],
        resume: Mapping[str, Any] | None,
        hold_edges: bool = False,
    ) -> Found:
        """Descend from these weights, or from the start that the settings name."""
        objective, train = self.objective, self.train
        batch = make_batch(space, objective, train, self.smoothing, start if hold_edges else None)
        encoding = batch.encoding
        params = encoding.start(train, start, self.variables)
        first = encoding.design(encoding.network(params)._flat())
        exactly = Design(first.weights if start is None else start, self.variables)
        if start is not None or space._variables:
            first = encoding.design(encoding.network(encoding.parameters(exactly))._flat())
        initial = self._scored(space, first)
        value = initial[0].value
        if train.sparsity and not objective.scale_free and math.isfinite(value) and value:
            penalised = self.with_settings(sparsity=train.sparsity * abs(value)).train
            batch = Batch(replace(batch.loss, train=penalised))  # now in the units of the loss
        if self.shard and not hold_edges:
            batch.connect(self.shard(batch))
        params = encoding.renormalized(params) if train.renormalize else params
        loop = Loop(batch, params, self.thorough)
        if resume:
            loop.load_state_dict(resume)
        elif not train.sparsity or objective._random:
            network = first.network(space, params.device)
            loop.offer(network._from_flat(network._flat().to(params)), value, initial[0].violation)
        stop, record, message = loop.run(observers), loop.record, loop.message
        del loop  # the optimiser's history, which a large network needs the room of

        score, best = self._scored(space, encoding.design(record.best))
        if math.isnan(score.value):  # a loss that has turned to NaN for good had its value then
            score = Score(record.best_violation, record.best_rank, record.best_value)
        choices = [(score, best)]
        if score.violation and stop != "stopped":
            choices.append(self.repair(space, best, record.stage))
        if not (train.sparsity or objective._random):
            choices.append(initial)  # the loop's values may be estimates, and these are not
        score, best = min(choices, key=lambda choice: choice[0][:2])
        if math.isnan(score.value):
            raise DivergenceError(
                "The objective is NaN. Guard its logarithms, roots and divisions."
            )
        found = Found(first.weights, value, value, record.bound, stop, message, record.step)
        return replace(found, start=initial[1]).after("start").at(best, score).after("descend")

    def with_settings(self, **changes: Any) -> "Descent":
        """The same, with other training settings."""
        return replace(self, train=self.train.model_copy(update=changes))

    def network(self, space: DesignSpace, weights: Array | Design) -> Network:
        """These weights, or this design, in float64 on the run's device."""
        design = weights if isinstance(weights, Design) else Design(weights, self.variables)
        return design.network(space, find_device(self.train.device))

    def value(self, network: Network) -> float:
        """The true objective, or NaN where it has none. If random, its mean on common draws."""
        try:  # gradients stay on, since a user's loss may differentiate something of its own
            if not self.objective._random:
                return float(self.objective.value(network).detach())
            total = 0.0
            for draw in range(FEWEST_DRAWS):
                with drawing(common_seed(COMPARING, draw), network.weights.device):
                    total += float(self.objective.value(network).detach())
            return total / FEWEST_DRAWS
        except DivergenceError:
            return math.nan

    def rank(self, value: float) -> float:
        """Lower is better, and NaN is worst."""
        return math.inf if math.isnan(value) else -value if self.objective.maximize else value

    def score(self, network: Network) -> Score:
        """How good a network is, limits included."""
        limited: list[float] = []
        if isinstance(self.objective, Composite):
            try:
                limited = self.objective.limit_values(network)
            except DivergenceError:
                limited = [math.nan] * len(self.objective.limits)
        return self._score(self.value(network), limited)

    def scores(self, space: DesignSpace, weights: Array) -> list[Score]:
        """`score` for each row of these weights, in one batch where the objective can take it."""
        objective = self.objective
        if not objective._random:
            with suppress(DivergenceError):
                one = self.network(space, weights[0])
                batch = one.with_weights(one.weights.new_tensor(weights))
                batch = batch._from_flat(batch._flat())
                limits = objective.limits if isinstance(objective, Composite) else ()
                parts = [objective, *(limit.objective for limit in limits)]
                rows = torch.stack([part(batch).detach() for part in parts], 1).tolist()
                return [self._score(value, limited) for value, *limited in rows]
        return [self.score(self.network(space, row)) for row in weights]

    def slopes(self, space: DesignSpace, weights: Array, stage: int) -> tuple[Array, Array]:
        """By each candidate's weight: the slope of the loss, and that of the limits' violation."""
        network, objective = self.network(space, weights), self.objective
        leaf = network.weights.requires_grad_()
        found = np.zeros((2, len(weights)))
        draws = range(FEWEST_DRAWS // 4 if objective._random else 1)
        with suppress(DivergenceError):
            for draw in draws:
                with drawing(common_seed(COMPARING, draw) if objective._random else 0, leaf.device):
                    parts = (
                        objective.loss_and_violation(network, stage)
                        if isinstance(objective, Composite)
                        else [objective.evaluate(network, stage).loss]
                    )
                for row, part in zip(found, parts, strict=False):
                    if part.requires_grad:
                        row += torch.autograd.grad(part, leaf, retain_graph=True)[0].cpu().numpy()
        loss, violation = np.nan_to_num(found[:, : space.size]) / len(draws)
        return loss, violation

    def repair(self, space: DesignSpace, design: Design, stage: int) -> tuple[Score, Design]:
        """A design nearby that meets the limits, if one is found, with the same edges changed."""
        assert isinstance(self.objective, Composite)
        train = self.with_settings(dtype="float64", parametrization="square").train
        encoding = JointEncoding(space, train, find_device(train.device))
        try:
            params = repaired(self.objective, encoding, encoding.parameters(design), stage)[0]
        except DivergenceError:
            return self._scored(space, design)
        found = encoding.design(encoding.network(params)._flat())
        changed = np.flatnonzero(space.change(design.weights))
        return self._scored(space, replace(found, weights=keeping(space, found.weights, changed)))

    def _score(self, value: float, limited: list[float]) -> Score:
        violation = (
            self.objective.violation(limited) if isinstance(self.objective, Composite) else 0
        )
        violation = math.inf if math.isnan(value) else violation if violation > MET else 0.0
        return Score(violation, self.rank(value), value)

    def _scored(self, space: DesignSpace, design: Design) -> tuple[Score, Design]:
        if self.train.dtype == "float32":  # which misses a budget that is small beside the base
            changed = np.flatnonzero(space.change(design.weights))
            design = replace(design, weights=keeping(space, design.weights, changed))
        return self.score(self.network(space, design)), design


def make_batch(
    space: DesignSpace,
    objective: Objective,
    train: Training,
    smoothing: Smoothing,
    held: Array | None = None,
) -> Batch:
    """The loss of a new pass over this space, on the device that the settings name."""
    device = find_device(train.device)
    if device.type != "cpu" and not objective._probed:  # it may work on this device alone
        probe(space, objective, train, device)
    start_objective(objective, space, train)
    encoding = JointEncoding(space, train, device, held)
    return Batch(Loss(objective, encoding, train, smoothing))


def find_device(name: str) -> torch.device:
    """The named device, or for "auto" a GPU if torch sees one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"torch cannot use {name!r} here ({reason}). Use auto or cpu.", "train.device"
        ) from None
