"""The options of the readers. Each settles one thing that a file can leave open."""

from os import PathLike, fspath
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from gradnet_core._internal import Positive, Settings

Format = Literal[
    "table", "xlsx", "adjlist", "mtx", "gml", "graphml", "gexf", "pajek", "npy", "npz", "mat",
    "matpower", "tsplib", "json", "parquet", "sif", "tntp", "g2o",
]  # fmt: skip
Combination = Literal["mean", "max", "min", "sum"]

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def _as_text(value: Any) -> Any:
    if isinstance(value, PathLike):
        return fspath(value)
    return str(value) if type(value) in (int, float) else value


# A column is given by its name, or by its position counted from 1.
Name = Annotated[str, BeforeValidator(_as_text)]


def _as_texts(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    return [str(v).lower() if isinstance(v, bool) else "" if v is None else str(v) for v in values]


# One value or several. YAML makes numbers, dates and booleans of what is text in the file.
Values = Annotated[list[str], BeforeValidator(_as_texts), Field(min_length=1)]


class FileOptions(Settings):
    """How to open a file of any kind. None means: work it out from the file."""

    format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    columns: list[Name] | None = None
    sheet: Name | None = None
    variable: str | None = None
    id: Name | None = None
    where: dict[Name, Values] | None = None
    coordinates: Literal["degrees", "plane"] | None = None

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value is not None:
            value = _DELIMITERS.get(value.lower(), value)
            if len(value) != 1 or value in '"\r\n':
                raise ValueError("needs one character, or tab, space, comma or semicolon")
        return value


class GraphOptions(FileOptions):
    """How to read a graph. `labels` is a list of names, or a file of them beside the matrix."""

    layout: Literal["edges", "matrix"] | None = None
    source: Name | None = None
    target: Name | None = None
    weight: Name | None = None
    directed: bool | None = None
    bipartite: bool | None = None
    repeated: Combination = "sum"
    rows: Literal["targets", "sources"] = "targets"
    labels: list[Name] | Name | None = None
    symmetrize: Combination | None = None
    largest_component: bool = False

    @field_validator("weight", mode="before")
    @classmethod
    def _no_weight(cls, value: Any) -> Any:
        """False asks for no weight, as `none` does."""
        return "none" if value is False else value


class TableOptions(FileOptions):
    """How to read a node table or a time series."""

    time: Name | None = None
    time_format: str | None = None
    value: Name | None = None
    time_step: Positive | None = None
    transpose: bool = False
