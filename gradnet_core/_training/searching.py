"""One search among edges within a run: its deadline, its observers and its checkpoints."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

from gradnet_core._composite.scenarios import Scenarios
from gradnet_core._deadline import out_of_time
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import weight_signs
from gradnet_core._graph import Array
from gradnet_core._objective import Objective
from gradnet_core._search.search import Choice, Search, State
from gradnet_core._search.selection import Options
from gradnet_core._search.swaps import Swaps
from gradnet_core._training.descent import Descent
from gradnet_core._training.scored_swaps import ScoredSwaps
from gradnet_core._training.settings import Training

_POLL = 0.25  # seconds between asking the observers, within a long round
_RANDOM_CASES = 16  # a random loss counts as this many networks

Show = Callable[[Choice | None, Callable[[], dict[str, Any]], bool], bool]
"""(the best so far, a function for the checkpoint, whether a round has ended) → whether to stop."""


class Given(NamedTuple):
    """The changes of the best network so far and of the relaxed one, and the relaxation's bound."""

    best: Array
    relaxed: Array | None
    bound: float | None


def options_and_swaps(objective: Objective, space: DesignSpace) -> tuple[Options, Swaps | None]:
    """What can be chosen, and the objective's own estimates if it has any for this space.

    Where more of a change always helps and the budget does not bind, every change is whole.
    """
    options, make = Options(space), objective._swaps(space)
    signed = space.rules.smooth_abs or -1 in weight_signs(space)
    if make is None or signed or space.graph.directed or not (swaps := make(options)).usable:
        return options, None
    if (options.full * swaps.helps > 0).all() and (whole := options.in_full()):
        return whole, make(whole)
    return options, swaps


def warm_up_search(objective: Objective, space: DesignSpace) -> None:
    """Compile what the objective's estimates need, if this space calls for a search."""
    few = space.rules.whole or space.rules.max_edges
    if few and (swaps := options_and_swaps(objective, space)[1]):
        swaps.warm_up()


def search(
    descent: Descent,
    options: Options,
    swaps: Swaps | None,
    given: Given,
    saved: Mapping[str, Any],
    show: Show,
) -> tuple[Sequence[Choice], str | None]:
    """The best choices, of which the first is no worse than the given, and why it was cut short."""
    objective, train = descent.objective, descent.train
    usual = Training(**objective.defaults(options.space).get("train", {})).steps
    known: dict[int, float] = dict(saved.get("known", ()))
    if swaps is None:
        cases = sum(len(part.cases) for part in objective._parts() if isinstance(part, Scenarios))
        cases = max(cases, 1) * (_RANDOM_CASES if objective._random else 1)
        swaps = ScoredSwaps(options, descent, usual, cases, known)
    state = State.from_plain(saved["state"]) if saved else None
    count, asked, stopped = len(known), time.perf_counter(), False

    def checkpoint() -> dict[str, Any]:
        return (
            {"state": state.plain(), "known": list(islice(known.items(), count))} if state else {}
        )

    def stopping(ended: bool = False) -> bool:
        nonlocal asked, stopped
        if ended or (not stopped and time.perf_counter() > asked + _POLL):
            stopped = show(state.kept[0] if state else None, checkpoint, ended)
            asked = time.perf_counter()
        return stopped or out_of_time()

    effort = train.steps / usual / (1 if options.whole else 2)
    bound = -math.inf if given.bound is None else descent.rank(given.bound)
    run = Search(swaps, train.seed, effort, stopping, bound)
    reached = run.advance(state) if state else run.begin(given.best, given.relaxed)
    while reached is not None:
        if stopped or out_of_time():  # that round was cut short, and a resumed run makes it again
            return reached.kept, "stopped" if stopped else "time"
        state, count = reached, len(known)
        if stopping(ended=True):
            return state.kept, "stopped" if stopped else "time"
        reached = run.advance(state) if train.finish else None
    assert state is not None
    return state.kept, None
