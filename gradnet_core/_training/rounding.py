"""`max_edges`: relax the limit, round down to it in stages, then exchange edges.

Every stage is a pass of the one training loop, over the candidates that are still in play.
"""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from gradnet_core._design.encoding import Encoding
from gradnet_core._design.pruning import fitted, keeping, largest_changes
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._training.descent import CUT_SHORT, Descent, Found, make_batch
from gradnet_core._training.exchanges import Exchanges
from gradnet_core._training.gap import relative_gap, tightest
from gradnet_core._training.loop import Observer, Progress, tell
from gradnet_core._training.starts import cold_start

_EXCHANGE_ROUNDS = 3
_NEGLIGIBLE = 1e-3  # of the largest change: a stage drops all such at once
_BRIEF = 40  # steps of L-BFGS, for a stage that begins next to its optimum
_LOOSE_GAP = 1e-2  # a stage that only ranks edges need not be solved more closely


@dataclass
class _Stage:
    """Where the search stands. Weights are on the edges of the whole space."""

    keep: Array
    start: Array | None
    best: Array
    best_value: float
    initial_value: float
    relaxed: Array | None = None
    bound: float | None = None
    steps: int = 0
    exchange_rounds: int = 0


class Rounding:
    """Observers and results see only admissible networks: a relaxed one is shown rounded."""

    def __init__(self, descent: Descent, space: DesignSpace, observers: Sequence[Observer]) -> None:
        self._descent, self._space, self._observers = descent, space, observers
        self._most = space.rules.max_edges or space.size
        self._relaxed = space.relaxed()
        self._shown: Progress | None = None
        self._cut: str | None = None  # why the exchanges were cut short

    def run(self, start: Array | None, resume: Mapping[str, Any] | None) -> Found:
        """The best network found with at most `max_edges` changes."""
        self._stage = stage = (
            _Stage(**_arrays(resume["stage"])) if resume else self._first_stage(start)
        )
        self._clock = time.perf_counter() - (resume["record"]["seconds"] if resume else 0.0)
        self._deadline = self._clock + (self._descent.train.max_seconds or math.inf)
        inner = resume["loop"] if resume else None
        while True:
            found, weights = self._descend(inner)
            self._hold_last_step()
            inner, stage.steps = None, stage.steps + found.steps + 1
            if stage.relaxed is None:
                # With no budget to mix with, the relaxed space holds every admissible network.
                stage.relaxed, stage.bound = weights, None if self._space.budget else found.bound
            self._start_whole()
            self._offer(self._rounded(weights))
            if found.stop in (*CUT_SHORT, "diverged") or not self._next_stage(weights):
                break
        if math.isnan(stage.best_value):
            raise DivergenceError(
                f"No network with {self._most} changes has a value. Raise network.max_edges."
            )
        bound, stop = self._bound(self._network(stage.relaxed)), self._cut or found.stop
        gap = relative_gap(stage.best_value, bound)
        if stop == "gap" and (gap is None or gap >= self._descent.train.gap):
            stop = "converged"  # the last pass proved something only of the edges that it kept
        return Found(
            stage.best,
            stage.best_value,
            stage.initial_value,
            bound,
            stop,
            found.message,
            stage.steps - 1,
        )

    def _bound(self, relaxed: Network) -> float | None:
        """The whole space's bound is tightest near the relaxed optimum. Any stage may give it."""
        objective, bounds = self._descent.objective, [self._stage.bound]
        with suppress(DivergenceError):
            for stage in range(objective.stages):
                bounds += [objective.evaluate(relaxed, stage).bound, objective.bound(relaxed)]
        return tightest(bounds, objective.maximize)

    def _first_stage(self, start: Array | None) -> _Stage:
        self._start_whole()
        first = start
        if first is None:
            encoding = Encoding(self._relaxed, self._descent.train.parametrization)
            first = encoding.network(cold_start(encoding, self._descent.train)).weights.numpy()
        best = self._rounded(fitted(self._space, self._space.change(first)))
        value = self._descent.value(self._network(best))
        return _Stage(np.arange(self._space.size), start, best, value, value)

    def _descend(self, resume: Mapping[str, Any] | None) -> tuple[Found, Array]:
        stage, train = self._stage, self._descent.train
        final = len(stage.keep) <= self._most
        space = (self._space if final else self._relaxed).restricted(stage.keep)
        changes: dict[str, Any] = {}
        if not final:
            changes["gap"] = max(train.gap, _LOOSE_GAP)
        if not final and stage.relaxed is not None:
            brief = min(train.steps, _BRIEF) if train.line_search else train.steps // 4
            changes.update(steps=brief, finish=False)
        if train.max_seconds:
            changes["max_seconds"] = max(self._deadline - time.perf_counter(), 1e-9)
        start = (
            None
            if stage.start is None
            else np.r_[stage.start[stage.keep], space.graph.weights[space.size :]]
        )
        found = self._descent.with_settings(**changes).run(
            space, start, [self._observe] if self._observers else [], resume
        )
        return found, self._lifted(found.weights)

    def _next_stage(self, weights: Array) -> bool:
        """Choose the candidates and the start of the next pass, if one is worth making."""
        stage = self._stage
        if len(stage.keep) > self._most:
            size = np.abs(self._space.change(weights))
            notable = int(np.count_nonzero(size > _NEGLIGIBLE * size.max()))
            count = max(
                self._most, min(notable, self._most + (len(stage.keep) - self._most) * 2 // 3)
            )
            stage.keep, stage.start = self._choose(weights, count), weights
            return bool(len(stage.keep))
        train = self._descent.train
        if stage.exchange_rounds == _EXCHANGE_ROUNDS or not (train.finish and train.steps):
            return False
        stage.exchange_rounds += 1
        better, value = Exchanges(self._descent, self._space, self._stopping).improve(
            stage.best, stage.best_value
        )
        # A network that was only rounded has not had its weights optimised yet.
        if (
            better is stage.best
            and np.isin(np.flatnonzero(self._space.change(better)), stage.keep).all()
        ):
            return False
        stage.best, stage.best_value = better, value
        stage.keep, stage.start = np.flatnonzero(self._space.change(better)), better
        return not self._cut

    def _stopping(self) -> bool:
        """Between exchanges, observers see the last step again, and so may stop the run."""
        if time.perf_counter() > self._deadline:
            self._cut = "time"
        elif self._shown and not self._cut and tell(self._observers, self._shown):
            self._cut = "stopped"
        return bool(self._cut)

    def _hold_last_step(self) -> None:
        """Detach the last step's progress from the loop and the stage, which now move on."""
        if shown := self._shown:
            state, best = shown.state(), shown.best_network()
            self._shown = replace(
                shown, state=lambda: state, network=lambda: best, best_network=lambda: best
            )

    def _choose(self, weights: Array, count: int) -> Array:
        """The largest changes, after those that connect the network if the objective needs that."""
        space = self._space
        keep = largest_changes(space, weights, count)
        try:
            self._descent.objective.check(space.restricted(keep))
        except InputError:
            from scipy.cluster.hierarchy import DisjointSet

            order = np.argsort(-np.abs(space.change(weights)), kind="stable")
            parts = space.graph.components()
            joined = DisjointSet(range(parts.max() + 1))
            links = np.array(
                [joined.merge(*ends) for ends in parts[space.graph.edges[:, order]].T.tolist()]
            )
            keep = np.sort(np.r_[order[links], order[~links]][:count])
        return keep

    def _rounded(self, weights: Array) -> Array:
        keep = np.flatnonzero(self._space.change(weights))
        keep = keep if len(keep) <= self._most else self._choose(weights, self._most)
        return keeping(self._space, weights, keep)

    def _offer(self, weights: Array) -> None:
        value, stage = self._descent.value(self._network(weights)), self._stage
        if self._descent.rank(value) <= self._descent.rank(stage.best_value):
            stage.best, stage.best_value = weights, value

    def _observe(self, progress: Progress) -> bool:
        stage, rank = self._stage, self._descent.rank
        final = len(stage.keep) <= self._most
        ahead = final and rank(progress.best_value) < rank(stage.best_value)
        seconds = time.perf_counter() - self._clock

        def whole(network: Network) -> Network:
            return self._network(
                self._rounded(self._lifted(network.weights.detach().cpu().numpy()))
            )

        self._shown = replace(
            progress,
            step=stage.steps + progress.step,
            steps=stage.steps + progress.steps,
            seconds=seconds,
            value=progress.value if final else stage.best_value,
            best_value=progress.best_value if ahead else stage.best_value,
            bound=None,
            metrics={
                **progress.metrics,
                "candidates": len(stage.keep),
                "relaxed_value": progress.value,
            },
            network=lambda: whole(progress.network()),
            best_network=lambda: (
                whole(progress.best_network()) if ahead else self._network(stage.best)
            ),
            state=lambda: {
                "stage": _tensors(vars(stage)),
                "loop": progress.state(),
                "record": {"seconds": seconds},
            },
        )
        return tell(self._observers, self._shown)

    def _lifted(self, weights: Array) -> Array:
        whole, keep = self._space.graph.weights.copy(), self._stage.keep
        whole[keep] = weights[: len(keep)]
        return whole

    def _network(self, weights: Array) -> Network:
        return self._descent.network(self._space, weights)

    def _start_whole(self) -> None:
        make_batch(
            self._space, self._descent.objective, self._descent.train, self._descent.smoothing
        )


def _tensors(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: torch.tensor(v) if isinstance(v, np.ndarray) else v for key, v in values.items()}


def _arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key: v.cpu().numpy() if isinstance(v, torch.Tensor) else v for key, v in values.items()}
