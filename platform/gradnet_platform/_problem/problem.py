"""A validated problem, and loading one from a file, an example's name or a mapping."""

import copy
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_platform._problem.document import Document, read_document
from gradnet_platform._problem.examples import find_problem
from gradnet_platform._problem.model import ProblemKeys, map_files, plain
from gradnet_platform._problem.objectives import FUNCTION_KEYS, each_objective, series_keys
from gradnet_platform._problem.sources import for_each, table_source
from gradnet_platform._problem.user_code import needed_files

Place = str | Callable[[str], str]
"""What set a key: an option's name, or a function from the key to its file and line."""

_SHORT_FOR = {"objective": "name"}  # a mapping that one word may stand for; otherwise a file
_LISTS = ("subject_to", "sum")
_ALTERNATIVES: list[tuple[str, ...]] = [
    ("budget.total", "budget.per_node"),
    ("objective.name", "objective.python", "objective.sum"),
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
        beside = [
            file
            for key, own in each_objective(self.stated())
            for name in own.keys() & FUNCTION_KEYS
            for file in needed_files(own[name], own.get("files", []), f"{key}.{name}")
        ]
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
        if document.values.keys() & {"search", "front"}:
            raise InputError(
                f"{document.path} is a campaign, not a problem. Run it with `gradnet tune`."
            )
    return _validated(_assigned(document, changes or {}, "--set"))


def _without_paths(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _without_paths(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_paths(item) for item in value]
    return str(value) if isinstance(value, PathLike) else value


def _assigned(document: Document, changes: Mapping[str, Any], place: Place) -> Document:
    values = copy.deepcopy(document.values)
    places = {
        key: place(key) if callable(place) else f"{document.path} with {place}" for key in changes
    }
    for key, value in changes.items():
        names, section = key.split("."), values
        for name, below in pairwise(names):
            slot = _slot(section, name, f"{places[key]}: {key}")
            inner = section[slot] if isinstance(section, list) else section.get(slot)
            if isinstance(inner, str):
                short = "name" if isinstance(section, list) else _SHORT_FOR.get(name, "file")
                inner = {} if inner in ("base", "complete") else {short: inner}
            listed = isinstance(inner, list) and (below.isdecimal() or name in _LISTS)
            section[slot] = inner if listed or isinstance(inner, dict) else {}
            section = section[slot]
        for other in (other for pair in _ALTERNATIVES if key in pair for other in pair):
            section.pop(other.rpartition(".")[2], None)
        section[_slot(section, names[-1], f"{places[key]}: {key}")] = _without_paths(value)
    return Document(document.path, values, {**document.places, **places})


def _slot(section: Any, name: str, place: str) -> Any:
    """The key of a mapping, or the position in a list, that one part of a dotted key names."""
    if not isinstance(section, list):
        return name
    if not name.isdecimal() or int(name) >= len(section):
        raise InputError(
            f"{place}: this list has {len(section)} entries, counted from 0, and none is {name!r}. "
            "Name an entry by its number."
        )
    return int(name)


def _validated(document: Document) -> Problem:
    path = document.path
    name = path.parent.resolve().name if path.name == "problem.yaml" else path.stem
    sections = {key: value for key, value in document.values.items() if value is not None}
    with document.blamed():
        values = plain(ProblemKeys(**{"name": name, **sections}))
        for place, own in each_objective(values):
            for key in series_keys(place, own):
                try:
                    own[key] = plain(for_each(table_source, own[key]))
                except InputError as error:
                    raise error.under(f"{place}.{key}") from None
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
