"""How a problem names its data: a file, a file with options, or a recipe."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from gradnet_core import InputError
from gradnet_core._internal import Count, Positive, Settings, suggestion
from gradnet_platform._files.options import Combination, GraphOptions, TableOptions


class GraphFile(GraphOptions):
    """A graph file, with the options of its reader."""

    file: str


class TableFile(TableOptions):
    """A node table or a time series, with the options of its reader."""

    file: str


class Generator(Settings):
    """A NetworkX generator. Keys other than these are its keyword arguments."""

    generator: str
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = {}  # noqa: RUF012 (pydantic copies a default)
    largest_component: bool = False
    symmetrize: Combination | None = None
    weight: str | None = "weight"


class Neighbours(Settings):
    """Each node's `nearest` k others, or all those `within` a radius."""

    nearest: Count | None = None
    within: Positive | None = None

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if (self.nearest is None) == (self.within is None):
            raise ValueError("give exactly one of `nearest` and `within`")
        return self


def _graph(value: Any) -> Any:
    if isinstance(value, str):
        return GraphFile(file=value)
    if isinstance(value, Mapping) and "generator" in value:
        ours = {key: value[key] for key in value.keys() & Generator.model_fields.keys()}
        theirs = {key: item for key, item in value.items() if key not in ours}
        return Generator(**{**ours, "kwargs": theirs} if theirs else ours)
    if isinstance(value, Mapping):
        return GraphFile(**value)
    if not isinstance(value, GraphFile | Generator):
        raise InputError(
            f"needs a file's name, or a mapping with `file` or `generator`, but got {value!r:.60}."
        )
    return value


def _candidates(value: Any) -> Any:
    if isinstance(value, str) and value.lower() in ("base", "complete"):
        return value.lower()
    if isinstance(value, Mapping) and value.keys() & Neighbours.model_fields.keys():
        return Neighbours(**value)
    return value if isinstance(value, Neighbours) else _graph(value)


def table_source(value: Any) -> TableFile:
    """A table from its file's name, or from a mapping with `file` and options."""
    if isinstance(value, TableFile):
        return value
    if isinstance(value, str | Mapping):
        return TableFile(file=value) if isinstance(value, str) else TableFile(**value)
    raise InputError(f"needs a file's name, or a mapping with `file`, but got {value!r:.60}.")


def for_each(change: Callable[[Any], Any], value: Any) -> Any:
    """One source, or a list of them, changed."""
    return [change(item) for item in value] if isinstance(value, list) else change(value)


def _nodes(value: Any) -> Any:
    if isinstance(value, list):
        return [str(name) for name in value]
    return value if isinstance(value, int) else table_source(value)


def _start(value: Any) -> Any:
    return value if isinstance(value, str) and value.startswith("runs:/") else _graph(value)


def _failures(value: Any) -> Any:
    if isinstance(value, str) and value.lower() in ("edges", "nodes"):
        return value.lower()
    if isinstance(value, str) and not Path(value).suffix:
        raise InputError(
            f"needs edges, nodes or a file of cases. {suggestion(value, ['edges', 'nodes'])}"
        )
    return table_source(value)


FailureSource = Annotated[TableFile | str, BeforeValidator(_failures)]
GraphSource = Annotated[GraphFile | Generator, BeforeValidator(_graph)]
CandidateSource = Annotated[GraphFile | Generator | Neighbours | str, BeforeValidator(_candidates)]
NodeSource = Annotated[Count | TableFile | list[str], BeforeValidator(_nodes)]
StartSource = Annotated[GraphFile | Generator | str, BeforeValidator(_start)]
