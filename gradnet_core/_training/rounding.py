"""`whole` and `max_edges`: descend on the relaxation, round it, and search by swaps.

Where the sizes of the changes are still to be chosen, further passes of the training loop thin the
relaxed network out before the search, and size the edges that a search has chosen.
"""

import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from gradnet_core._deadline import out_of_time, seconds_left, time_limit
from gradnet_core._design.encoding import Encoding
from gradnet_core._design.pruning import fitted, snapped
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._search.search import Choice
from gradnet_core._search.swaps import NO_VALUE
from gradnet_core._training.descent import Descent, Found
from gradnet_core._training.gap import relative_gap, tightest
from gradnet_core._training.parameters import Design
from gradnet_core._training.probing import start_objective
from gradnet_core._training.progress import Observer, Progress, tell
from gradnet_core._training.searching import Given, options_and_swaps, search
from gradnet_core._training.starts import cold_start
from gradnet_core._training.thinning import rounded, survivors

_SEARCHES = 3  # at most, where a pass follows each
_BRIEF = 40  # steps of L-BFGS, for a pass that begins next to its optimum
_LOOSE_GAP = 1e-2  # a pass that only ranks edges need not be solved more closely
_FOR_A_PASS = 1 / 3  # of the time that is left
_NEARLY_FULL = (1e-6, 0.1)  # shares of its room, within which a change is tried in full
_ROUNDING = 1e-12


@dataclass
class _Stage:
    """Where the run stands, as a checkpoint holds it. Weights are on the whole space's edges.

    `keep` and `start` are the candidates and the start of the present pass, or of the last.
    """

    keep: Array
    start: Array | None
    best: Array
    best_value: float
    initial_value: float
    relaxed: Array | None = None
    bound: float | None = None
    steps: int = 0
    exchange_rounds: int = 0  # the searches that are done
    best_violation: float = 0.0
    rounded_value: float | None = None  # of the best network before any search
    initial: Array | None = None
    variables: dict[str, Array] = field(default_factory=dict)


class Rounding:
    """Observers and results see only admissible networks: a relaxed one is shown rounded."""

    def __init__(self, descent: Descent, space: DesignSpace, observers: Sequence[Observer]) -> None:
        self._given, self._space, self._observers = descent, space, observers
        self._objective, self._train = descent.objective, descent.train
        self._options, self._swaps = options_and_swaps(descent.objective, space)
        self._stop, self._message = "converged", ""
        self._shown: Choice | None = None

    def run(self, start: Array | None, resume: Mapping[str, Any] | None) -> Found:
        """The best network found."""
        saved = dict(resume or {})
        self._clock = time.perf_counter() - (saved["record"]["seconds"] if saved else 0.0)
        if saved:
            self._stage = _Stage(**_arrays(saved["stage"]))
        else:
            self._begin(start)
        if "search" in saved:
            self._start_whole()
        while "search" in saved or self._passes(saved.pop("loop", None)):
            if not self._search(saved.pop("search", {})):
                break
        return self._found()

    @property
    def _descent(self) -> Descent:
        return replace(self._given, variables=self._stage.variables)

    @property
    def _sizing(self) -> bool:
        """Whether the present pass is over few enough candidates to be admissible itself."""
        return not self._options.whole and len(self._stage.keep) <= self._options.most

    def _begin(self, start: Array | None) -> None:
        space, whole = self._space, self._options.whole
        base = space.graph.weights
        self._stage = stage = _Stage(np.arange(space.size), start, base, math.nan, math.nan)
        self._start_whole()
        if start is not None:
            first = start if whole else fitted(space, space.change(start))
            self._take(first if space.rules.whole and space.admits(first) else self._rounded(first))
        elif whole and space.admits(base):
            self._take(self._rounded(base), quickly=True)
        if start is None and not math.isfinite(stage.best_value):
            encoding = Encoding(space.relaxed(), self._train.parametrization)
            first = encoding.network(cold_start(encoding, self._train)).weights.numpy()
            self._take(self._rounded(first if whole else fitted(space, space.change(first))))
        stage.initial, stage.initial_value = stage.best, stage.best_value

    def _passes(self, resume: Mapping[str, Any] | None) -> bool:
        """Descend until few enough candidates are left. Says whether a search is to follow."""
        stage, space = self._stage, self._space
        if self._options.whole and self._swaps and not (self._swaps.relaxing_steps or resume):
            return bool(self._train.steps)
        while True:
            found, weights = self._descend(resume)
            resume, stage.steps = None, stage.steps + found.steps + 1
            self._stop, self._message = found.stop, found.message
            if stage.relaxed is None:
                # A budget that is mixed with the count leaves out some admissible networks.
                valid = space.rules.whole or not space.budget
                stage.relaxed, stage.bound = weights, found.bound if valid else None
            self._start_whole()
            if found.variables:
                stage.variables = dict(found.variables)
                self._take(stage.best)
            gained = self._offer(self._rounded(weights))
            for within in _NEARLY_FULL if self._sizing and self._train.finish else ():
                if (full := snapped(space, stage.best, within)) is not stage.best:
                    self._offer(full, _ROUNDING)
            if found.stop == "stopped" or out_of_time():
                self._stop = "stopped" if found.stop == "stopped" else "time"
                return False
            if self._options.whole or self._sizing or found.stop == "diverged":
                break
            keep = survivors(self._options, self._objective, weights, len(stage.keep))
            if not 0 < len(keep) < len(stage.keep):
                break
            stage.keep, stage.start = keep, weights
        if stage.exchange_rounds:
            return gained and stage.exchange_rounds < _SEARCHES
        return bool(self._train.steps and (self._train.finish or self._options.whole))

    def _descend(self, resume: Mapping[str, Any] | None) -> tuple[Found, Array]:
        stage, train = self._stage, self._train
        space = self._space if self._sizing else self._space.relaxed()
        space = space.restricted(stage.keep)
        changes: dict[str, Any] = {}
        if not self._sizing:
            steps = train.steps
            if train.line_search and stage.relaxed is not None:
                steps = min(steps, _BRIEF)
            elif not train.line_search and (stage.relaxed is not None or self._options.whole):
                steps //= 4
            if self._swaps and train.line_search:
                steps = min(steps, self._swaps.relaxing_steps or _BRIEF)
            loose = _LOOSE_GAP / (5 if self._options.whole else 1)
            changes = {"steps": steps, "gap": max(train.gap, loose)}
        start = stage.start
        if start is not None:
            start = np.r_[start[stage.keep], space.graph.weights[space.size :]]
        descent = replace(self._descent.with_settings(**changes), thorough=self._sizing)
        with time_limit(seconds_left() * _FOR_A_PASS):
            found = descent.run(space, start, [self._observe] if self._observers else [], resume)
        return found, self._lifted(found.weights)

    def _search(self, saved: Mapping[str, Any]) -> bool:
        """Says whether a pass is to follow, to size the edges that have been chosen."""
        stage, space = self._stage, self._space
        if stage.rounded_value is None:
            stage.rounded_value = stage.best_value
        relaxed = None if stage.relaxed is None else space.change(stage.relaxed)
        given = Given(space.change(stage.best), relaxed, stage.bound)
        kept, cut = search(self._descent, self._options, self._swaps, given, saved, self._show)
        self._take(self._weights(kept[0]))
        stage.exchange_rounds += 1
        if cut or self._stop != "diverged":
            self._stop = cut or "converged"
        others = [c for c in kept if c.changed and not np.isin(c.changed, stage.keep).all()]
        if cut or self._options.whole or not others:
            return False
        stage.keep, stage.start = np.array(others[0].changed), self._weights(others[0])
        return True

    def _found(self) -> Found:
        stage, space = self._stage, self._space
        if not space.admits(stage.best):
            raise DivergenceError(
                "No choice of edges was found that keeps the limits on the nodes' strengths. "
                "Loosen them, or allow more edges to change."
            )
        split = self._swaps and not stage.best_value  # λ₂ is 0 for every network in pieces
        if not math.isfinite(stage.best_value) or (split and self._loss(stage.best) >= NO_VALUE):
            raise DivergenceError(
                "No choice of edges was found for which the objective has a value: it may need a "
                "connected network. Raise network.max_edges or the budget."
            )
        bound, stop = self._bound(), self._stop
        if stop in ("gap", "converged"):  # a pass proves something only of the edges that it kept
            gap = relative_gap(stage.best_value, bound, maximize=self._objective.maximize)
            proven = gap is not None and gap < self._train.gap and not stage.best_violation
            stop = "gap" if proven else "converged"
        descended = stage.best_value if stage.rounded_value is None else stage.rounded_value
        numbers = (stage.best_value, stage.initial_value, bound)
        return replace(
            Found(stage.best, *numbers, stop, self._message, max(stage.steps - 1, 0)),
            variables=stage.variables,
            violation=stage.best_violation,
            stages=(("start", stage.initial_value), ("descend", descended)),
            start=None if stage.initial is None else Design(stage.initial),
        )

    def _bound(self) -> float | None:
        """The whole space's bound is tightest near the relaxed optimum. Any stage may give it."""
        stage, objective, space = self._stage, self._objective, self._space
        bounds = [stage.bound]
        if stage.relaxed is None or (stage.bound is not None and not space.rules.max_edges):
            return stage.bound
        if stage.bound is None or space.budget:
            relaxed = self._network(stage.relaxed)
            with suppress(DivergenceError):
                for sharpness in range(objective.stages if self._swaps else 0):
                    if not out_of_time():
                        bounds.append(objective.evaluate(relaxed, sharpness).bound)
                if not out_of_time():
                    bounds.append(objective.bound(relaxed))
        return tightest(bounds, objective.maximize)

    def _rounded(self, weights: Array) -> Array:
        return rounded(self._options, self._objective, weights)

    def _take(self, weights: Array, quickly: bool = False) -> None:
        """Make these the best weights. The estimator's own value is `quickly` had, and as good."""
        stage = self._stage
        if quickly and self._swaps:
            stage.best_value = self._swaps.value(self._loss(weights))
        else:
            stage.best_violation, _, stage.best_value = self._descent.score(self._network(weights))
        stage.best = weights

    def _loss(self, weights: Array) -> float:
        assert self._swaps is not None
        return self._swaps.loss(self._space.change(weights))

    def _offer(self, weights: Array, allowing: float = 0.0) -> bool:
        """Keep these weights if they are no worse. Says whether they are better."""
        stage, admits = self._stage, self._space.admits
        if not admits(weights):
            return False
        score, rank = self._descent.score(self._network(weights)), self._descent.rank
        best = (stage.best_violation if admits(stage.best) else math.inf, rank(stage.best_value))
        if score[:2] <= (best[0], best[1] + allowing * abs(best[1]) if allowing else best[1]):
            stage.best, stage.best_value = weights, score.value
            stage.best_violation = score.violation
        return score[:2] < best

    def _observe(self, progress: Progress) -> bool:
        """Show a step of a pass."""
        stage, rank = self._stage, self._descent.rank
        ahead = self._sizing and rank(progress.best_value) < rank(stage.best_value)

        def whole(network: Network) -> Network:
            weights = self._lifted(network.weights.detach().cpu().numpy())
            return self._network(self._rounded(weights))

        shown = replace(
            self._progress(stage, lambda: {"loop": progress.state()}),
            step=stage.steps + progress.step,
            steps=stage.steps + progress.steps,
            loss=progress.loss,
            value=progress.value if self._sizing else stage.best_value,
            metrics={
                **progress.metrics,
                "candidates": len(stage.keep),
                "relaxed_value": progress.value,
            },
            network=lambda: whole(progress.network()),
        )
        if ahead:
            shown = replace(
                shown,
                best_value=progress.best_value,
                best_network=lambda: whole(progress.best_network()),
            )
        return tell(self._observers, shown)

    def _show(self, best: Choice | None, saved: Any, new: bool) -> bool:
        """Show a round of the search as a step, or the last step again."""
        stage = self._stage
        stage.steps += new
        if not self._observers:
            return False
        if best is not None and best is not self._shown:
            self._shown = best
            if self._swaps:
                stage.best, stage.best_value = self._weights(best), self._swaps.value(best.loss)
            else:
                self._take(self._weights(best))
        return tell(self._observers, self._progress(stage, lambda: {"search": saved()}))

    def _progress(self, stage: _Stage, own: Any) -> Progress:
        seconds = time.perf_counter() - self._clock
        return Progress(
            step=max(stage.steps - 1, 0),
            steps=stage.steps,
            seconds=seconds,
            loss=self._descent.rank(stage.best_value),
            value=stage.best_value,
            best_value=stage.best_value,
            bound=stage.bound,
            metrics={},
            network=lambda: self._network(stage.best),
            best_network=lambda: self._network(stage.best),
            state=lambda: {"stage": _tensors(vars(stage)), "record": {"seconds": seconds}, **own()},
        )

    def _weights(self, choice: Choice) -> Array:
        return self._options.exact_weights(choice.change(self._space.size))

    def _lifted(self, weights: Array) -> Array:
        whole, keep = self._space.graph.weights.copy(), self._stage.keep
        whole[keep] = weights[: len(keep)]
        return whole

    def _network(self, weights: Array) -> Network:
        return self._descent.network(self._space, weights)

    def _start_whole(self) -> None:
        start_objective(self._objective, self._space, self._train)


def _tensors(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _tensors(part) for key, part in value.items()}
    return torch.tensor(value) if isinstance(value, np.ndarray) else value


def _arrays(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _arrays(part) for key, part in value.items()}
    return value.cpu().numpy() if isinstance(value, torch.Tensor) else value
