"""A validated campaign: a problem, the keys to search, and how."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model

from gradnet_core import InputError
from gradnet_core._internal import Count, Number, Positive, Settings, Whole
from gradnet_platform._problem.document import Document, flattened, read_document
from gradnet_platform._problem.examples import examples, find_problem
from gradnet_platform._problem.model import ProblemKeys, map_files
from gradnet_platform._problem.problem import Problem, load_problem
from gradnet_platform._tuning.ranges import Range, parse_search

Params = dict[str, Any]
"""A value for each searched key. The trial of the defaults has none."""

MAX_TRIALS = 10_000
_USUAL_TRIALS = 24
SETTINGS = ("train", "smoothing", "restarts")  # these change the method; the rest, the question
_SECTIONS = ("train", "smoothing", "resources", "output", "network", "variables")
_FRONT_KEYS: dict[str, Any] = {
    "of": str,
    "from": Number,
    "to": Number,
    "points": (Annotated[Count, Field(ge=2, lt=MAX_TRIALS)], 9),
}
_Front = create_model("Front", __base__=Settings, **_FRONT_KEYS)


class CampaignKeys(Settings):
    """A whole campaign file. docs/tuning.md lists each key."""

    name: Annotated[str, BeforeValidator(str)]
    problem: Any
    set: dict[str, Any] = Field(default_factory=dict)
    search: Annotated[dict[str, Range], BeforeValidator(lambda search: parse_search(search))]
    front: dict[str, Any] | None = None
    method: Literal["optuna", "random", "grid"] | None = None
    trials: Annotated[Count, Field(le=MAX_TRIALS)] | None = None
    max_seconds: Positive | None = None
    early_stopping: bool | None = None
    seeds: Annotated[Count, Field(le=1000)] = 1
    seed: Whole = 0


@dataclass(frozen=True)
class Campaign:
    """`problem` has the campaign's `set` applied, and is the first trial as it stands."""

    keys: CampaignKeys
    problem: Problem
    document: Document

    @property
    def search(self) -> dict[str, Range]:
        return self.keys.search

    @property
    def swept(self) -> list[str]:
        """The searched keys that change the problem itself, so that trials are not rivals."""
        return [key for key in self.search if not within(key, SETTINGS)]

    @property
    def size(self) -> float:
        """How many different points the search holds."""
        return math.prod(values.size for values in self.search.values())

    @property
    def method(self) -> str:
        """The stated method. Otherwise Optuna, unless this is a grid or a sweep."""
        ranges = self.search.values()
        if self.keys.method:
            return self.keys.method
        if any(values.kind == "grid" for values in ranges):
            return "grid"
        if self.swept:
            return "grid" if all(values.listed for values in ranges) else "random"
        return "optuna"

    @property
    def trials(self) -> int:
        """The most trials, that of the defaults included."""
        unlimited = self.method == "grid" or self.keys.max_seconds
        points = self.size + (not self.keys.front)
        return int(min(self.keys.trials or (MAX_TRIALS if unlimited else _USUAL_TRIALS), points))

    @property
    def stops_early(self) -> bool:
        """Whether ASHA is on. A grid or a sweep wants the full value of every point."""
        if self.keys.early_stopping is None:
            return self.method != "grid" and not self.swept and "restarts" not in self.search
        return self.keys.early_stopping

    def at(self, params: Mapping[str, Any]) -> Problem:
        """The problem of one trial."""
        return self.problem.changed(params, lambda key: self.document.place(f"search.{key}"))

    def probes(self) -> Iterator[Params]:
        """Points that try each key's extremes, with the other keys at both of their ends."""
        seen: list[Params] = []
        for end in (-1, 0):
            corner = {key: values.probes()[end] for key, values in self.search.items()}
            for key, values in self.search.items():
                for params in ({**corner, key: value} for value in values.probes()):
                    if params not in seen:
                        seen.append(params)
                        yield params

    @property
    def source(self) -> list[Path]:
        """The problem's own file, unless it is inline."""
        named, folder = self.keys.problem, self.document.path.parent
        return [] if isinstance(named, Mapping) else [find_problem(str(named), folder)]

    def files(self) -> list[Path]:
        """Every file that some trial reads."""
        problems = [self.problem, *map(self.at, self.probes())]
        return list(dict.fromkeys(file for problem in problems for file in problem.files()))

    def stated(self, change: Callable[[str], str] = str) -> dict[str, Any]:
        """The campaign as a file, with its problem inline. Each path goes through `change`."""
        corner = next(self.probes())

        def anchored(key: str, value: Any) -> Any:
            stated = self.at({**corner, key: value}).stated()
            names_a_file = value_at(map_files(stated, lambda _: ""), key) != value_at(stated, key)
            return value_at(map_files(stated, change), key) if names_a_file else value

        search = {
            key: {values.kind: [anchored(key, value) for value in values.values]}
            for key, values in self.search.items()
        }
        given = self.keys.given()
        own = {
            key: given[key] for key in CampaignKeys.model_fields if key in given.keys() - {"set"}
        }
        own.update(problem=map_files(self.problem.stated(), change), search=search)
        return {key: value for key, value in own.items() if key != "search" or not self.keys.front}


def within(key: str, sections: Iterable[str]) -> bool:
    """Whether a dotted key is one of these, or lies below one."""
    return any(f"{key}.".startswith(f"{section}.") for section in sections)


def value_at(values: Any, key: str) -> Any:
    """The value of a dotted key in nested mappings and lists, or None."""
    for name in key.split("."):
        if isinstance(values, list):
            values = {str(index): item for index, item in enumerate(values)}
        values = values.get(name) if isinstance(values, Mapping) else None
    return values


def dotted(values: Mapping[str, Any]) -> dict[str, Any]:
    """Changes under dotted keys. A section adds to the problem's, and does not replace it."""
    changes: dict[str, Any] = {}
    for key, value in values.items():
        changes.update(flattened({key: value}) if key in _SECTIONS else {key: value})
    return changes


def is_campaign(document: Document) -> bool:
    """Whether a file is meant as a campaign, and not as a problem."""
    return bool(document.values.keys() & {"search", "problem"})


def load_campaign(
    source: str | PathLike[str] | Mapping[str, Any], changes: Mapping[str, Any] | None = None
) -> Campaign:
    """Validate a campaign file or mapping. `changes` are to its own keys, or else its problem's."""
    document = _changed(_document(source), changes or {})
    stated = {key: value for key, value in document.values.items() if value is not None}
    with document.blamed():
        if misplaced := sorted(stated.keys() & ProblemKeys.model_fields.keys() - {"name"}):
            raise InputError("this is a key of the problem. Put it under `set`.", misplaced[0])
        if "front" in stated:
            stated, document = _with_front(stated, document)
        keys = CampaignKeys(**{"name": document.path.stem, **stated})
    campaign = Campaign(keys, _problem(keys, document), document)
    with document.blamed():
        _check_method(campaign)
    for params in campaign.probes():
        _check_point(campaign, params)
    return campaign


def _document(source: str | PathLike[str] | Mapping[str, Any]) -> Document:
    if isinstance(source, Mapping):
        return Document(Path("campaign"), dict(source))
    path = Path(source).expanduser()
    if not path.is_file() and str(source) not in examples():
        raise InputError(f"{path}: there is no such file. Name a campaign file.")
    if not path.is_file() or not is_campaign(document := read_document(path)):
        raise InputError(
            f"{path} is not a campaign. Write a file with `problem:`, which names the problem, and "
            "`search:`, with keys such as `train.lr: {loguniform: [0.001, 1]}`."
        )
    return document


def _changed(document: Document, changes: Mapping[str, Any]) -> Document:
    values, places = dict(document.values), dict(document.places)
    for key, value in changes.items():
        first, _, rest = key.partition(".")
        if first not in CampaignKeys.model_fields and (rest or first in ProblemKeys.model_fields):
            first, rest = "set", key
        inner = values.get(first)
        if first == "problem" and rest:
            first, inner = "set", values.get("set")
        values[first] = (
            {**(inner if isinstance(inner, dict) else {}), rest: value} if rest else value
        )
        places[f"{first}.{rest}" if rest else first] = f"{document.path} with --set"
    return Document(document.path, values, places)


def _problem(keys: CampaignKeys, document: Document) -> Problem:
    """The problem with `set` applied. Paths in the campaign are relative to the campaign."""
    if isinstance(keys.problem, Mapping):
        places = {key.removeprefix("problem."): place for key, place in document.places.items()}
        values = {"name": keys.name, **keys.problem}
        problem = load_problem(Document(document.path, values, places))
    else:
        try:
            path = find_problem(str(keys.problem), document.path.parent)
        except InputError as error:
            raise InputError(f"{document.place('problem')}: problem: {error}") from None
        problem = load_problem(path)
    problem = replace(problem, document=replace(problem.document, path=document.path))
    return problem.changed(dotted(keys.set), lambda key: document.place(f"set.{key}"))


def _with_front(stated: dict[str, Any], document: Document) -> tuple[dict[str, Any], Document]:
    """A front is a grid of one key, whose first point is the problem as it stands."""
    if clash := sorted(stated.keys() & {"search", "method", "trials", "early_stopping"}):
        raise InputError("a front runs every point of one key to its end. Remove this.", clash[0])
    if not isinstance(stated["front"], Mapping):
        raise InputError("needs the form {of: budget.total, from: 1, to: 5, points: 9}.", "front")
    try:
        front = dict(_Front(**stated["front"]))
    except InputError as error:
        raise error.under("front") from None
    key, first, gaps = front["of"], front["from"], front["points"] - 1
    exact = (
        float(f"{(first * (gaps - i) + front['to'] * i) / gaps:.12g}") for i in range(gaps + 1)
    )
    grid = [int(x) if x.is_integer() and abs(x) < 1e15 else x for x in exact]
    if len(set(grid)) < len(grid):
        raise InputError("needs a number that differs from `from`.", "front.to")
    places = dict.fromkeys([f"search.{key}", f"set.{key}"], document.place("front"))
    fixed = {**given, key: grid[0]} if isinstance(given := stated.get("set", {}), dict) else given
    return (
        {**stated, "front": front, "search": {key: {"grid": grid}}, "set": fixed},
        replace(document, places={**document.places, **places}),
    )


def _check_method(campaign: Campaign) -> None:
    keys = campaign.keys
    if keys.early_stopping and campaign.swept:
        raise InputError(
            f"{campaign.swept[0]} changes the problem itself, so one trial's value says nothing "
            "about another's. Remove this key.",
            "early_stopping",
        )
    if keys.early_stopping and "restarts" in campaign.search:
        raise InputError(
            "trials with different numbers of restarts cannot be compared before they end. Remove "
            "this key.",
            "early_stopping",
        )
    if keys.seeds > 1 and "train.seed" in campaign.search:
        raise InputError("train.seed is searched as well. Keep one of the two.", "seeds")
    if campaign.method != "grid":
        return
    for key, values in campaign.search.items():
        if values.size == math.inf:
            raise InputError(
                "a grid needs a list for every key, as in {grid: [0.1, 1, 10]}. Give one, or set "
                "`method: random`.",
                f"search.{key}",
            )
    if campaign.size >= MAX_TRIALS:
        raise InputError(
            f"the grid has {campaign.size:,} points, and the limit is {MAX_TRIALS:,} trials. List "
            "fewer values, or set `method: random`.",
            "search",
        )


def _check_point(campaign: Campaign, params: Params) -> None:
    try:
        campaign.at(params)
    except InputError as error:
        advice = " For whole numbers, use randint or choice." * ("fractional part" in str(error))
        raise InputError(f"{error}{advice}") from None
