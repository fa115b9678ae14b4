"""Problem and campaign files: YAML as people write it, with the line of every key."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from gradnet_core import InputError
from gradnet_platform._files.text import read_text

MAX_BYTES = 4 << 20
MAX_DEPTH = 32
MAX_VALUES = 200_000  # counted with aliases expanded

# YAML 1.2's scalars: 1e-3 is a number, while no, 007 and 12:30 are text.
_SCALARS: list[tuple[str, re.Pattern[str], Any]] = [
    ("null", re.compile(r"(~|null|Null|NULL|)\Z"), lambda text: None),
    ("bool", re.compile(r"(true|false)\Z", re.I), lambda text: text.lower() == "true"),
    ("int", re.compile(r"[-+]?(0|[1-9]\d{0,17}|[1-9]\d{0,2}(_\d{3}){1,5})\Z"), int),
    ("float", re.compile(r"[-+]?(\d+\.\d*|\.\d+|\d+(?=e))(e[-+]?\d+)?\Z", re.I), float),
    ("float", re.compile(r"([-+]?\.inf|\.nan)\Z", re.I), lambda text: float(text.replace(".", ""))),
]


@dataclass
class Document:
    """A YAML mapping, and where each of its dotted keys was stated."""

    path: Path
    values: dict[str, Any] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)

    def place(self, key: str | None) -> str:
        """The file and line of a key, or of the nearest key above it."""
        while key and key not in self.places:
            key = key.rpartition(".")[0]
        return self.places.get(key or "", str(self.path))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Put the file and line in front of an `InputError` about one of this document's keys."""
        try:
            yield
        except InputError as error:
            if error.key is None:
                raise
            raise InputError(f"{self.place(error.key)}: {error}") from None


def read_document(path: Path) -> Document:
    """Read a YAML file that holds a mapping."""
    text = read_text(path, limit=MAX_BYTES)
    document = Document(path)
    values = _Reader(text, str(path), document.places).read()
    if not isinstance(values, dict):
        raise InputError(
            f"{path}: needs YAML keys, such as `network:` and `objective:`. See `gradnet examples`."
        )
    document.values = values
    return document


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """The keys and YAML values of the command line's `--set key=value`."""
    changes = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(
                f"--set {assignment}: needs the form key=value, such as train.steps=200."
            )
        changes[key.strip()] = _Reader(text, f"--set {key}", {}).read()
    return changes


def to_yaml(values: Mapping[str, Any]) -> str:
    """YAML that reads back to these values, here and in other readers."""
    return yaml.dump(dict(values), Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping) and value
        flat.update(flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return flat


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        """Escapes need double quotes: in single ones, a line break is folded into a space."""
        return self.represent_scalar(
            "tag:yaml.org,2002:str", data, None if data.isprintable() else '"'
        )


_Dumper.add_representer(str, _Dumper.represent_str)
for _tag, _pattern, _ in _SCALARS:  # so that text which we would read as a number gets quotes
    _Dumper.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", _pattern, None)


class _Reader:
    """Builds plain values from PyYAML's events, so that no tag can construct an object."""

    def __init__(self, text: str, source: str, places: dict[str, str]) -> None:
        self._events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._source, self._places = source, places
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def read(self) -> Any:
        try:
            starts = (event for event in self._events if isinstance(event, yaml.NodeEvent))
            first = next(starts, None)
            value = None if first is None else self._value(first, "", 0)
            if (second := next(starts, None)) and getattr(second, "value", None) != "":
                raise self._fault(second, "a second YAML document starts here. Keep one to a file.")
        except yaml.YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            place = f"{self._source}, line {mark.line + 1}" if mark else self._source
            problem = getattr(error, "problem", None) or str(error).splitlines()[0]
            fix = "Indent with spaces, close every bracket, and quote text that holds a colon."
            raise InputError(f"{place}: this is not valid YAML ({problem}). {fix}") from None
        return value

    def _place(self, event: Any) -> str:
        return f"{self._source}, line {event.start_mark.line + 1}"

    def _fault(self, event: Any, what: str) -> InputError:
        return InputError(f"{self._place(event)}: {what}")

    def _value(self, event: Any, key: str, depth: int) -> Any:
        before = self._count
        alias = isinstance(event, yaml.AliasEvent)
        if alias and event.anchor not in self._anchors:
            raise self._fault(
                event, f"*{event.anchor} is not defined above. Define it, or quote the text."
            )
        self._count += self._anchors[event.anchor][1] if alias else 1
        if self._count > MAX_VALUES or depth > MAX_DEPTH:
            limits = f"{MAX_VALUES:,} values (with aliases expanded) and {MAX_DEPTH} levels"
            raise self._fault(event, f"the limits are {limits}. Put data in files of its own.")
        if alias:
            return self._anchors[event.anchor][0]
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self._fault(event, f"the tag {event.tag} is not supported. Write a plain value.")
        if isinstance(event, yaml.ScalarEvent):
            value = _scalar(event.value) if event.implicit[0] else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(key, depth)
        else:
            value = self._mapping(key, depth)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._count - before)
        return value

    def _items(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _list(self, parent: str, depth: int) -> list[Any]:
        items: list[Any] = []
        for event in self._items():
            key = f"{parent}.{len(items)}"
            if isinstance(event, yaml.MappingStartEvent):
                self._places[key] = self._place(event)
            items.append(self._value(event, key, depth + 1))
        return items

    def _mapping(self, parent: str, depth: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._items():
            if not isinstance(event, yaml.ScalarEvent):
                raise self._fault(event, "a key must be plain text.")
            # Other keys may be the user's names of nodes and variables, whose case matters.
            ours = depth < 2 and parent != "variables"
            name = event.value.strip().lower() if ours else event.value
            if name in mapping:
                raise self._fault(event, f"the key {name!r} stands twice. Keep one.")
            key = f"{parent}.{name}" if parent else name
            self._places[key] = self._place(event)
            mapping[name] = self._value(next(self._events), key, depth + 1)
        merged = mapping.pop("<<") if isinstance(mapping.get("<<"), dict) else {}
        return {**merged, **mapping}


def _scalar(text: str) -> Any:
    return next((make(text) for _, pattern, make in _SCALARS if pattern.match(text)), text)
