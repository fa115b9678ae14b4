"""Objectives as a problem file states them: alone, as the terms of a sum, and as limits."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from gradnet_core import InputError, TimeSeries
from gradnet_core._internal import objective_keys

FUNCTION_KEYS = ("python", "model")  # these name a function of the user's, as file.py:function


def stated_objective(value: Any) -> dict[str, Any]:
    """The mapping for an objective. The core checks its own keys, once the data is read."""
    value = {"name": value} if isinstance(value, str) else value
    if not isinstance(value, Mapping) or not (
        isinstance(value.get("name"), str) or value.keys() & {"python", "sum"}
    ):
        raise InputError(
            'needs {name: a built-in objective}, {python: "my_loss.py:loss"} or {sum: a list}.'
        )
    stated = dict(value)
    for key in stated.keys() & FUNCTION_KEYS:
        file, _, function = str(stated[key]).rpartition(":")
        if not file.endswith(".py") or not function.isidentifier():
            raise InputError(f"needs the form my_loss.py:loss, but got {stated[key]!r}.", key)
    files = stated.get("files", [])
    if not isinstance(files, list) or not all(isinstance(name, str) for name in files):
        raise InputError(f"needs a list of file names, but got {files!r:.60}.", "files")
    if "sum" in stated:
        try:
            stated["sum"] = stated_limits(stated["sum"])
        except InputError as error:
            raise error.under("sum") from None
    return stated


def stated_limits(value: Any) -> list[dict[str, Any]]:
    """A list of objectives, each with whatever keys it has beside."""
    found = []
    for index, entry in enumerate(value if isinstance(value, list | tuple) else [value]):
        try:
            found.append(stated_objective(entry))
        except InputError as error:
            raise error.under(str(index)) from None
    return found


def each_objective(values: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The dotted key and the mapping of each built-in objective and function of a problem."""
    limits = [(f"subject_to.{i}", own) for i, own in enumerate(values.get("subject_to", []))]
    waiting = [("objective", values["objective"]), *limits]
    for key, stated in waiting:  # grows as it goes
        waiting += [(f"{key}.sum.{i}", term) for i, term in enumerate(stated.get("sum", []))]
        if "sum" not in stated:
            yield key, stated


def series_keys(key: str, objective: Mapping[str, Any]) -> list[str]:
    """The keys of a built-in objective that take time series, which a problem gives as files."""
    if "name" not in objective:
        return []
    try:
        fields = objective_keys(objective["name"]).model_fields
    except InputError as error:
        raise InputError(error.message, f"{key}.name") from None
    return [name for name in objective if name in fields and _is_series(fields[name].annotation)]


def _is_series(annotation: Any) -> bool:
    return annotation is TimeSeries or any(map(_is_series, get_args(annotation)))
