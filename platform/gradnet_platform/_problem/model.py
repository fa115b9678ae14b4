"""The problem file's keys, validated before any data is read."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from gradnet_core import Budget, InputError
from gradnet_core._internal import (
    Count,
    NonNegative,
    Positive,
    Rules,
    Settings,
    Smoothing,
    Training,
)
from gradnet_platform._problem.sources import CandidateSource, GraphSource, NodeSource, StartSource


class NetworkKeys(Rules):
    """The admissible networks."""

    base: GraphSource | None = None
    candidates: CandidateSource = "complete"
    nodes: NodeSource | None = None
    cost: Positive | str = "uniform"
    directed: bool = False
    max_weight: Positive | str | None = None


class TrainKeys(Training):
    """The core's training settings, and a network to start from."""

    start: StartSource | None = None


class PythonLoss(Settings):
    """`python` is "file.py:function". `files` are data files that the loss opens beside it."""

    section = "objective"

    python: str
    files: list[str] = Field(default_factory=list)

    @model_validator(mode="after")
    def _names_a_function(self) -> Self:
        file, _, function = self.python.rpartition(":")
        if not file.endswith(".py") or not function.isidentifier():
            raise InputError(
                f"needs the form my_loss.py:loss, but got {self.python!r}.", "objective.python"
            )
        return self


class Resources(Settings):
    """`workers` actors, of which `shards` share a restart. `cpus` and `gpus` are for each."""

    section = "resources"

    workers: Count | None = None
    shards: Count | None = None
    cpus: Positive | None = None
    gpus: Annotated[NonNegative, Field(le=1)] | None = None
    wait: NonNegative | None = None

    @model_validator(mode="after")
    def _enough_workers(self) -> Self:
        if self.workers and self.shards and self.shards > self.workers:
            message = (
                f"{self.shards} shards need {self.shards} workers, not {self.workers}. Raise "
                "resources.workers."
            )
            raise InputError(message, "resources.shards")
        return self


class Output(Settings):
    """What a run writes, beyond its result."""

    section = "output"

    pictures: bool = True
    animation: bool = False
    tensorboard: bool = False
    reference: GraphSource | None = None
    checkpoint_seconds: NonNegative = 2.0


def _objective(value: Any) -> dict[str, Any]:
    value = {"name": value} if isinstance(value, str) else value
    if not isinstance(value, Mapping) or not (
        isinstance(value.get("name"), str) or "python" in value
    ):
        raise InputError('needs {name: a built-in objective} or {python: "my_loss.py:loss"}.')
    return PythonLoss(**value).given() if "python" in value else dict(value)


class ProblemKeys(Settings):
    """A whole problem file. The objective's own keys are checked when it is built."""

    name: Annotated[str, BeforeValidator(str)] = "problem"
    network: NetworkKeys
    budget: Budget | None = None
    objective: Annotated[dict[str, Any], BeforeValidator(_objective)]
    train: TrainKeys = TrainKeys()
    smoothing: Smoothing = Smoothing()
    restarts: Annotated[Count, Field(le=10_000)] = 1
    resources: Resources = Resources()
    output: Output = Output()


def plain(value: Any, defaults: bool = False) -> Any:
    """Settings as a problem file states them: what was stated, or with every default too."""
    if isinstance(value, BaseModel):
        # A source's options keep to what was stated: their defaults are "work it out".
        everything = defaults and (
            bool(getattr(value, "section", "")) or isinstance(value, ProblemKeys)
        )
        return {
            key: plain(item, defaults)
            for key, item in value
            if everything or key in value.model_fields_set
        }
    if isinstance(value, Mapping):
        return {key: plain(item, defaults) for key, item in value.items()}
    return [plain(item, defaults) for item in value] if isinstance(value, list | tuple) else value


def map_files(values: Mapping[str, Any], change: Callable[[str], str]) -> dict[str, Any]:
    """A copy of `plain` settings in which every path has gone through `change`."""
    mapped: dict[str, Any] = {
        key: map_files(value, change) if isinstance(value, Mapping) else value
        for key, value in values.items()
    }
    for key in ("file", "labels"):
        if "file" in mapped and isinstance(mapped.get(key), str):
            mapped[key] = change(mapped[key])
    if isinstance(mapped.get("python"), str):
        file, _, function = mapped["python"].rpartition(":")
        mapped["python"] = f"{change(file)}:{function}"
    return mapped
