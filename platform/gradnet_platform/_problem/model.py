"""The problem file's keys, validated before any data is read."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, Field, model_validator

from gradnet_core import Budget, InputError
from gradnet_core._internal import (
    Count,
    NonNegative,
    Number,
    Positive,
    Rules,
    ScenarioKeys,
    Settings,
    Smoothing,
    Training,
)
from gradnet_platform._problem.objectives import FUNCTION_KEYS, stated_limits, stated_objective
from gradnet_platform._problem.sources import (
    CandidateSource,
    FailureSource,
    GraphSource,
    NodeSource,
    StartSource,
)


class NetworkKeys(Rules):
    """The admissible networks."""

    base: GraphSource | None = None
    candidates: CandidateSource = "complete"
    nodes: NodeSource | None = None
    cost: Positive | str = "uniform"
    directed: bool = False
    max_weight: Positive | str | None = None
    max_strength: Number | str | None = None
    strength: Number | str | None = None


class TrainKeys(Training):
    """The core's training settings, and a network to start from."""

    start: StartSource | None = None


class Failures(ScenarioKeys):
    """The core's scenarios, whose cases a problem gives as a file."""

    fail: FailureSource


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


class ProblemKeys(Settings):
    """A whole problem file. The objective's own keys are checked when it is built."""

    name: Annotated[str, BeforeValidator(str)] = "problem"
    network: NetworkKeys
    budget: Budget | None = None
    objective: Annotated[dict[str, Any], BeforeValidator(stated_objective)]
    subject_to: Annotated[list[dict[str, Any]], BeforeValidator(stated_limits)] = []  # noqa: RUF012
    scenarios: Failures | None = None
    variables: dict[str, dict[str, Any]] = {}  # noqa: RUF012 (pydantic copies a default)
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


def map_files(values: Any, change: Callable[[str], str]) -> Any:
    """A copy of `plain` settings in which every path has gone through `change`."""
    if isinstance(values, list):
        return [map_files(item, change) for item in values]
    if not isinstance(values, Mapping):
        return values
    mapped = {key: map_files(value, change) for key, value in values.items()}
    for key in ("file", "labels"):
        if "file" in mapped and isinstance(mapped.get(key), str):
            mapped[key] = change(mapped[key])
    for key in FUNCTION_KEYS:
        if isinstance(mapped.get(key), str) and ".py:" in mapped[key]:
            file, _, function = mapped[key].rpartition(":")
            mapped[key] = f"{change(file)}:{function}"
    return mapped
