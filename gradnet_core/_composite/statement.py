"""From what a user states to one objective: names, functions, sums, limits and scenarios."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from gradnet_core._composite.cases import ScenarioKeys, cases_of, splitting
from gradnet_core._composite.lagrangian import Composite
from gradnet_core._composite.limits import Limit
from gradnet_core._composite.proofs import affordable
from gradnet_core._composite.scenarios import Scenarios
from gradnet_core._composite.sums import Sum, Term
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError, listing, note, suggestion
from gradnet_core._function import FunctionObjective
from gradnet_core._objective import Objective
from gradnet_core._objectives import objective as built_in
from gradnet_core._objectives import objective_keys
from gradnet_core._objectives.cost import Cost
from gradnet_core._validation import Number, Settings

_INFINITE_IN_PIECES = ("effective_resistance", "synchrony_alignment")
_GAIN_FROM_WEIGHT = ("algebraic_connectivity", *_INFINITE_IN_PIECES)
_NEED_ONE_PIECE = (*_GAIN_FROM_WEIGHT, "consensus_rate")  # in pieces, they say nothing of a design
_NEVER_NEGATIVE = ("cost", "spectral_radius", "consensus_rate", *_INFINITE_IN_PIECES)


class TermKeys(Settings):
    """What a term of a sum states beside its objective."""

    weight: Number = 1.0


class LimitKeys(Settings):
    """What a limit states beside its objective."""

    at_least: Number | None = None
    at_most: Number | None = None


def compose(
    space: DesignSpace, objective: Any, subject_to: Any = None, scenarios: Any = None
) -> Objective:
    """The objective under its limits and failures, checked against the space."""
    goal, limits = as_objective(objective), _limits(subject_to)
    _check(space, goal, limits)
    if scenarios is not None:
        if not isinstance(scenarios, Mapping | ScenarioKeys):
            raise InputError("needs a mapping, such as {fail: edges}.", "scenarios")
        keys = ScenarioKeys(**dict(scenarios))
        _check_failures(space, keys, [goal, *(limit.objective for limit in limits)])
        goal = _under_failures(goal, keys)
        failing = {id(own.objective): _under_failures(own.objective, keys) for own in limits}
        limits = [
            Limit(failing[id(own.objective)], own.label, own.number, own.sign) for own in limits
        ]
    return Composite(goal, limits) if limits or isinstance(goal, Sum | Scenarios | Cost) else goal


def as_objective(stated: Any, key: str = "objective", beside: Sequence[str] = ()) -> Objective:
    """An objective from a name, a function, itself, or a mapping as in a problem file.

    `beside` are the keys that the mapping may have for other ends.
    """
    if isinstance(stated, Objective):
        return stated
    if callable(stated):
        return FunctionObjective(stated, f"{key}.python")
    stated = {"name": stated} if isinstance(stated, str) else stated
    kinds = {"name", "python", "sum"} & stated.keys() if isinstance(stated, Mapping) else ()
    if len(kinds) != 1:
        raise InputError(
            "needs a name, an Objective, a function, or a mapping with one of `name`, `python` "
            f"and `sum`, but got {stated!r:.60}.",
            key,
        )
    (kind,) = kinds
    own, keys = stated[kind], {k: v for k, v in stated.items() if k not in (kind, *beside)}
    with _named(key):
        known = objective_keys(own).model_fields if kind == "name" and isinstance(own, str) else {}
    for unknown in keys.keys() - known.keys():
        raise InputError(
            f"unknown key. {suggestion(unknown, [*known, *beside])}", f"{key}.{unknown}"
        )
    if kind == "sum":
        return _sum(own, f"{key}.sum")
    if not isinstance(own, str):
        return as_objective(own, key)
    if kind == "python":
        raise InputError("from Python, give the function itself, not its name.", f"{key}.python")
    with _named(key):
        return built_in(own, **keys)


@contextmanager
def _named(key: str) -> Iterator[None]:
    """A built-in objective's errors name the key `objective`, wherever it stands."""
    try:
        yield
    except InputError as error:
        first, dot, rest = (error.key or "").partition(".")
        raise InputError(
            error.message, key + dot + rest if first == "objective" else error.key
        ) from None


def _entries(stated: Any, key: str, model: type[Settings]) -> Iterator[tuple[str, Objective, Any]]:
    """Each entry of a list as its key, its objective and its own keys."""
    stated = [stated] if isinstance(stated, Mapping) else stated
    if not isinstance(stated, list | tuple):
        raise InputError(f"needs a list, but got {stated!r:.60}.", key)
    for index, entry in enumerate(stated):
        place, names = f"{key}.{index}", list(model.model_fields)
        objective = as_objective(entry, place, names)
        own = {k: entry[k] for k in names if k in entry} if isinstance(entry, Mapping) else {}
        try:
            yield place, objective, model(**own)
        except InputError as error:
            raise error.under(place) from None


def _sum(stated: Any, key: str) -> Sum:
    terms: list[Term] = []
    for _, objective, keys in _entries(stated, key, TermKeys):
        label = _unique(f"term/{objective.name}", [term.label for term in terms])
        terms.append(Term(objective, keys.weight, label))
    if not any(term.weight for term in terms):
        raise InputError("needs at least one term whose weight is not 0.", key)
    return Sum(terms)


def _limits(stated: Any) -> list[Limit]:
    limits: list[Limit] = []
    for place, objective, keys in list(_entries(stated or [], "subject_to", LimitKeys)):
        if keys.at_least is None and keys.at_most is None:
            raise InputError("needs `at_least`, `at_most` or both. Add one.", place)
        same = [own for own in limits if own.objective == objective]
        label = same[0].label if same else _unique(objective.name, [own.label for own in limits])
        for number, sign in ((keys.at_least, -1), (keys.at_most, 1)):
            if number is not None:
                limit = Limit(same[0].objective if same else objective, label, number, sign)
                for other in (own for own in same if own.excess(number) > 0 > own.sign * sign):
                    raise InputError(f"{limit} contradicts {other}. Correct one of them.", place)
                same.append(limit)
                limits.append(limit)
    return limits


def _unique(label: str, taken: Sequence[str | None]) -> str:
    labels = (label, *(f"{label}_{count}" for count in range(2, len(taken) + 2)))
    return next(label for label in labels if label not in taken)


def _check(space: DesignSpace, goal: Objective, limits: Sequence[Limit]) -> None:
    """Each built-in checks the space. One that is unbounded alone may be held by the others."""
    parts = [
        part for own in (goal, *(limit.objective for limit in limits)) for part in own._parts()
    ]
    if any(isinstance(part, Cost) for part in parts) and space.budget and space.budget.exact:
        raise InputError(
            "an exact budget fixes the cost, so `cost` has nothing to decide. Remove the budget, "
            "or make it an upper limit with `exact: false`.",
            "budget",
        )
    grows = all(isinstance(part, Sum) or part.name in _GAIN_FROM_WEIGHT for part in parts)
    held = len(parts) > 1 and not (grows and all(limit.convex for limit in limits))
    for part in parts:
        part.check(affordable(space, space.unit) if held and not space.budget else space)
    for index, limit in enumerate(limits):
        own = isinstance(limit.objective, FunctionObjective)
        if limit.label in _NEVER_NEGATIVE and not own and limit.sign > 0 > limit.number:
            raise InputError(
                f"{limit} cannot be met, since it is never negative. Raise the limit.",
                f"subject_to.{index}",
            )


def _check_failures(space: DesignSpace, keys: ScenarioKeys, objectives: list[Objective]) -> None:
    parts = [part for objective in objectives for part in objective._parts()]
    if all(isinstance(part, Cost | Sum) for part in parts):
        raise InputError(
            "failures do not change the cost. Say what must survive them, in `subject_to`.",
            "scenarios",
        )
    cases = cases_of(keys.fail, space, strict=True)
    for case in (case for case in cases if len(case.nodes)):
        if not len(case.survivors(space.graph)[1]):
            raise InputError(
                f"no design survives the failure of {case.name}, which takes every edge with it. "
                "Add candidates, or list the cases to withstand without it.",
                "scenarios.fail",
            )
    built_ins = [part.name for part in parts if not isinstance(part, FunctionObjective)]
    own = len(built_ins) < len(parts)
    lost = [name for name in built_ins if name in _NEED_ONE_PIECE]
    if not (own or lost) or not (cuts := splitting(cases, space)):
        return
    what = (
        f"{len(cuts)} of the failures cut the network in pieces, whatever is built: "
        f"{listing(case.name for case in cuts)}."
    )
    if lost and (keys.aggregate == "worst" or set(lost) & set(_INFINITE_IN_PIECES)):
        raise InputError(
            f"no design survives, since {lost[0]} needs a connected network, and {what} Add "
            "candidates that bypass them, or list the cases to withstand without them.",
            "scenarios.fail",
        )
    note(f"{what} The objective is evaluated on the pieces.")


def _under_failures(objective: Objective, keys: ScenarioKeys) -> Objective:
    """What was built is paid for, whatever fails."""
    if isinstance(objective, Cost):
        return objective
    terms = objective.terms if isinstance(objective, Sum) else []
    costs = [term for term in terms if isinstance(term.objective, Cost)]
    if not costs:
        return Scenarios(objective, keys)
    others = [term for term in terms if not isinstance(term.objective, Cost)]
    return Sum([Term(Scenarios(Sum(others), keys), 1.0, None), *costs]) if others else objective
