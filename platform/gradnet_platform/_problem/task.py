"""A problem with its data read and its defaults filled in: all that a worker needs."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gradnet_core
from gradnet_core import DesignSpace, Graph, InputError
from gradnet_core._internal import Array, Smoothing, Training, objective_keys, resolve, restart_seed
from gradnet_platform._files.series import read_series_with_notes
from gradnet_platform._problem.model import Output, plain
from gradnet_platform._problem.network import about, build_space, load_graph, read_source
from gradnet_platform._problem.problem import Problem, series_keys
from gradnet_platform._problem.sources import GraphFile, table_source
from gradnet_platform._problem.user_loss import UserLoss

if TYPE_CHECKING:
    from gradnet_core import Objective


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

    @property
    def samples(self) -> int:
        """How many evaluations one step can share out among shards."""
        return self.smoothing.batch_size if self.smoothing.radius else 1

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
        loss = getattr(self.objective, "function", None)
        return (
            isinstance(loss, UserLoss) and loss.explain(error)
        ) or f"{type(error).__name__}: {error}"


def build_task(problem: Problem) -> Task:
    """Read the problem's data and check everything that can be checked without optimising."""
    keys, notes = problem.keys, list[str]()
    with problem.document.blamed(), _within_memory():
        given = dict(keys.objective)
        series = {
            key: read_source(
                read_series_with_notes, table_source(given[key]), f"objective.{key}", notes
            )
            for key in series_keys(given)
        }
        space = build_space(keys, next((data.nodes for data in series.values()), None), notes)

        from gradnet_core._internal import as_objective

        if "python" in given:
            objective = as_objective(UserLoss(given))
        else:
            objective = gradnet_core.objective(given.pop("name"), **{**given, **series})
        objective.check(space)
        train, smoothing = settings(problem, objective, space)
        source, directed = keys.output.reference, keys.network.directed
        reference = load_graph(source, "output.reference", directed, notes) if source else None
        return Task(
            space,
            objective,
            train,
            smoothing,
            keys.output,
            _start(problem, space, notes),
            reference,
            notes,
        )


def settings(
    problem: Problem, objective: "Objective", space: DesignSpace
) -> tuple[Training, Smoothing]:
    """The problem's settings over the objective's defaults, checked."""
    from gradnet_core._internal import check_optimizer

    keys = problem.keys
    stated = {key: value for key, value in keys.train.given().items() if key != "start"}
    train, smoothing = resolve(objective.defaults(space), stated, keys.smoothing.given())
    check_optimizer(train)
    return train, smoothing


def try_loss(task: Task) -> None:
    """Refuse a user's loss that is no scalar or has no gradient. Other faults are a restart's."""
    from gradnet_core._internal import FunctionObjective, cold_start, make_batch

    if not isinstance(task.objective, FunctionObjective):
        return
    try:
        on_cpu = task.train.model_copy(update={"device": "cpu"})
        batch = make_batch(task.space, task.objective, on_cpu, task.smoothing)
        batch.exact(cold_start(batch.encoding, task.train), step=0, stage=0, gradient=True)
    except InputError:
        raise
    except Exception:
        return


def filled(problem: Problem, task: Task) -> dict[str, Any]:
    """The problem as a file, with every default filled in."""
    values: dict[str, Any] = plain(problem.keys, defaults=True)
    values["train"].update(plain(task.train, defaults=True))
    values["smoothing"] = plain(task.smoothing, defaults=True)
    if "name" in values["objective"]:
        fields = objective_keys(values["objective"]["name"]).model_fields
        for key in (key for key in fields if key not in values["objective"]):
            values["objective"][key] = plain(fields[key].get_default(call_default_factory=True))
    return values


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
    return space.weights_of(load_graph(source, key, space.graph.directed, notes), key)


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            "the problem does not fit in memory. Give fewer candidates.", "network"
        ) from None
