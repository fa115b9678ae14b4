"""A problem with its data read and its defaults filled in: all that a worker needs."""

import hashlib
import sys
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gradnet_core
from gradnet_core import DesignSpace, Graph, InputError, TimeSeries
from gradnet_core._internal import Array, Smoothing, Training, objective_keys, restart_seed
from gradnet_platform._files.graphs import match_names
from gradnet_platform._files.series import read_series_with_notes
from gradnet_platform._notes import noting
from gradnet_platform._problem.cases import read_cases
from gradnet_platform._problem.model import Failures, Output, plain
from gradnet_platform._problem.network import about, build_space, load_graph, read_source
from gradnet_platform._problem.objectives import FUNCTION_KEYS, each_objective, series_keys
from gradnet_platform._problem.problem import Problem
from gradnet_platform._problem.sources import GraphFile, for_each, table_source
from gradnet_platform._problem.user_code import UserCode

if TYPE_CHECKING:
    from gradnet_core import Objective

_OPTIONAL = ("subject_to", "scenarios", "variables")


@dataclass(frozen=True)
class Task:
    """What to optimise, and how. It pickles whole, the user's loss included."""

    space: DesignSpace
    objective: "Objective"
    train: Training
    smoothing: Smoothing
    output: Output
    start: Array | None = None
    reference: Graph | None = None
    notes: list[str] = field(default_factory=list)
    code: tuple[UserCode, ...] = ()

    @property
    def samples(self) -> int:
        """How many evaluations one step can share out among shards."""
        from gradnet_core._internal import samples

        return samples(self.space, self.objective, self.smoothing)

    def for_restart(self, restart: int) -> "Task":
        """The task of one restart. Those after the first never repeat its start."""
        if restart == 0:
            return self
        seed, init = restart_seed(self.train.seed, restart), self.train.init
        train = self.train.model_copy(
            update={"seed": seed, "init": "mixed" if init == "uniform" else init}
        )
        return replace(self, train=train, start=None)

    def explain(self, error: BaseException) -> str:
        """Why the task failed, in one line, with the place in the user's loss if it was there."""
        if isinstance(error, gradnet_core.GradNetError):
            return str(error)
        places = (code.explain(error) for code in self.code)
        return next(filter(None, places), f"{type(error).__name__}: {error}")


def build_task(problem: Problem) -> Task:
    """Read the problem's data and check everything that can be checked without optimising."""
    keys, notes = problem.keys, list[str]()
    with problem.document.blamed(), _within_memory(), noting(notes.append):
        given = problem.stated()
        names = _read_series(given, notes)
        space = build_space(keys, names, notes)

        from gradnet_core._internal import compose, find_device, probe, with_variables

        space, code = (
            with_variables(space, keys.variables),
            _load_functions(given, keys.train.dtype),
        )
        scenarios = keys.scenarios and {
            **dict(keys.scenarios),
            "fail": _cases(keys.scenarios, notes),
        }
        objective = compose(space, given["objective"], given.get("subject_to"), scenarios)
        with redirect_stdout(sys.stderr):
            probe(space, objective, keys.train, find_device("cpu"))
        train, smoothing = settings(problem, objective, space)
        source, directed = keys.output.reference, keys.network.directed
        reference = load_graph(source, "output.reference", directed, notes) if source else None
        reference = reference and match_names(reference, space.graph, notes)
        start = _start(problem, space, notes)
    return Task(space, objective, train, smoothing, keys.output, start, reference, notes, code)


def settings(
    problem: Problem, objective: "Objective", space: DesignSpace
) -> tuple[Training, Smoothing]:
    """The problem's settings over the objective's defaults, checked."""
    from gradnet_core._internal import check_optimizer, settings_for

    keys = problem.keys
    stated = {key: value for key, value in keys.train.given().items() if key != "start"}
    train, smoothing = settings_for(space, objective, stated, keys.smoothing.given())
    check_optimizer(train)
    return train, smoothing


def filled(problem: Problem, task: Task) -> dict[str, Any]:
    """The problem as a file, with every default filled in."""
    values: dict[str, Any] = plain(problem.keys, defaults=True)
    values["train"].update(plain(task.train, defaults=True))
    values["smoothing"] = plain(task.smoothing, defaults=True)
    for _, own in each_objective(values):
        fields = objective_keys(own["name"]).model_fields if "name" in own else {}
        for key in (key for key in fields if key not in own):
            own[key] = plain(fields[key].get_default(call_default_factory=True))
    return {key: value for key, value in values.items() if value or key not in _OPTIONAL}


def _read_series(given: dict[str, Any], notes: list[str]) -> Sequence[Hashable] | None:
    """Put each time series in the place of its file. The first one's nodes are returned."""
    found: list[TimeSeries] = []

    def read(key: str, source: Any) -> TimeSeries:
        found.append(read_source(read_series_with_notes, table_source(source), key, notes))
        return found[-1]

    for place, own in each_objective(given):
        for key in series_keys(place, own):
            own[key] = for_each(partial(read, f"{place}.{key}"), own[key])
    return found[0].nodes if found else None


def _load_functions(given: dict[str, Any], dtype: str) -> tuple[UserCode, ...]:
    """Put each of the user's functions in the place of its name."""
    code: dict[Path, UserCode] = {}
    for place, own in each_objective(given):
        for key in own.keys() & FUNCTION_KEYS:
            folder = Path(own[key].rpartition(":")[0]).parent
            loader = code.setdefault(folder, UserCode(folder, dtype))
            own[key] = loader.function(own[key], own.pop("files", []), f"{place}.{key}")
    return tuple(code.values())


def _cases(scenarios: Failures, notes: list[str]) -> Any:
    if isinstance(scenarios.fail, str):
        return scenarios.fail
    return read_source(read_cases, scenarios.fail, "scenarios.fail", notes)


def file_hash(path: Path | str) -> str:
    """The SHA-256 of a file's bytes."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def data_hash(problem: Problem) -> str:
    """One hash of the contents of every file that the problem reads."""
    hashes = sorted(file_hash(path) for path in problem.files())
    return hashlib.sha256("".join(hashes).encode()).hexdigest()


def _start(problem: Problem, space: DesignSpace, notes: list[str]) -> Array | None:
    source, key = problem.keys.train.start, "train.start"
    if source is None:
        return None
    if isinstance(source, str):
        from gradnet_platform._tracking.networks import fetch_graph

        with about(key):
            return space.weights_of(fetch_graph(source), key)
    if isinstance(source, GraphFile) and Path(source.file).is_dir():
        raise InputError(f"{source.file} is a folder. Name the network.graphml in it.", key)
    graph = load_graph(source, key, space.graph.directed, notes)
    return space.weights_of(match_names(graph, space.graph, notes), key)


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            "the problem does not fit in memory. Give fewer candidates.", "network"
        ) from None
