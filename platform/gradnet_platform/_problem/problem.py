"""A validated problem, and loading one from a file, an example's name or a mapping."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from gradnet_core import InputError, TimeSeries
from gradnet_core._internal import objective_keys
from gradnet_platform._problem.document import Document, read_document
from gradnet_platform._problem.examples import find_problem
from gradnet_platform._problem.model import ProblemKeys, map_files, plain
from gradnet_platform._problem.sources import table_source
from gradnet_platform._problem.user_loss import loss_files

Place = str | Callable[[str], str]
"""What set a key: an option's name, or a function from the key to its file and line."""

_SHORT_FOR = {"objective": "name"}  # a mapping that one word may stand for; otherwise a file
_ALTERNATIVES = [
    ("budget.total", "budget.per_node"),
    ("objective.name", "objective.python"),
    ("network.candidates.nearest", "network.candidates.within"),
]


@dataclass(frozen=True)
class Problem:
    """The keys of a problem, with absolute paths, and the document that stated them."""

    keys: ProblemKeys
    document: Document

    def stated(self) -> dict[str, Any]:
        """The problem as a file would state it, runnable from any folder."""
        values: dict[str, Any] = plain(self.keys)
        return values

    def files(self) -> list[Path]:
        """Every file that the problem reads, the loss's own imports included."""
        found: list[str] = []

        def note(path: str) -> str:
            found.append(path)
            return path

        map_files(self.stated(), note)
        beside = loss_files(self.keys.objective) if "python" in self.keys.objective else []
        return list(dict.fromkeys([*map(Path, found), *beside]))

    def changed(self, changes: Mapping[str, Any], place: Place = "--set") -> "Problem":
        """The problem with these dotted keys set. Errors about them name `place`."""
        return _validated(_assigned(replace(self.document, values=self.stated()), changes, place))


def load_problem(
    source: str | PathLike[str] | Mapping[str, Any] | Document | Problem,
    changes: Mapping[str, Any] | None = None,
) -> Problem:
    """Validate a problem file, a bundled example or a mapping, with these dotted keys set."""
    if isinstance(source, Problem):
        return source.changed(changes or {})
    if isinstance(source, Document):
        document = replace(source, values=_without_paths(source.values))
    elif isinstance(source, Mapping):
        document = Document(Path("problem"), _without_paths(source))
    else:
        document = read_document(find_problem(source))
        if "search" in document.values:
            raise InputError(
                f"{document.path} is a campaign, not a problem. Run it with `gradnet tune`."
            )
    return _validated(_assigned(document, changes or {}, "--set"))


def series_keys(objective: Mapping[str, Any]) -> list[str]:
    """The keys of a built-in objective that take a time series, which a problem gives as a file."""
    if "name" not in objective:
        return []
    fields = objective_keys(objective["name"]).model_fields
    return [
        key for key, field in fields.items() if field.annotation is TimeSeries and key in objective
    ]


def _without_paths(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _without_paths(item) for key, item in value.items()}
    return str(value) if isinstance(value, PathLike) else value


def _assigned(document: Document, changes: Mapping[str, Any], place: Place) -> Document:
    values = copy.deepcopy(document.values)
    for key, value in changes.items():
        *parents, last = key.split(".")
        section = values
        for name in parents:
            inner = section.get(name)
            if isinstance(inner, str):
                inner = (
                    {} if inner in ("base", "complete") else {_SHORT_FOR.get(name, "file"): inner}
                )
            section[name] = inner if isinstance(inner, dict) else {}
            section = section[name]
        for other in (other for pair in _ALTERNATIVES if key in pair for other in pair):
            section.pop(other.rpartition(".")[2], None)
        section[last] = _without_paths(value)
    places = {
        key: place(key) if callable(place) else f"{document.path} with {place}" for key in changes
    }
    return Document(document.path, values, {**document.places, **places})


def _validated(document: Document) -> Problem:
    path = document.path
    name = path.parent.resolve().name if path.name == "problem.yaml" else path.stem
    sections = {key: value for key, value in document.values.items() if value is not None}
    with document.blamed():
        values = plain(ProblemKeys(**{"name": name, **sections}))
        for key in series_keys(values["objective"]):
            try:
                values["objective"][key] = plain(table_source(values["objective"][key]))
            except InputError as error:
                raise error.under(f"objective.{key}") from None
        return Problem(
            ProblemKeys(**map_files(values, lambda file: _absolute(file, path.parent))), document
        )


def _absolute(file: str, folder: Path) -> str:
    """A path is relative to the problem file. Failing that, the working folder is tried."""
    if "\0" in file:
        raise InputError(f"the path {file!r} holds a null character. Remove it.", "network")
    file = os.path.expanduser(file)  # noqa: PTH111 (Path's own raises for an unknown user)
    spellings = (file, file.replace("\\", "/"))
    choices = [root / text for root in (folder, Path()) for text in spellings]
    return str(next((path for path in choices if path.exists()), choices[0]).resolve())
