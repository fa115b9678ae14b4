"""Which of a file's records are edges: those that `where` asks for, and that are in service."""

from collections.abc import Mapping

import numpy as np

from gradnet_core._internal import Array, listing
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.numbers import all_numbers
from gradnet_platform._files.tables.table import plain
from gradnet_platform._files.tables.where import as_words, rows_where

_SAYS_IN = {"inservice", "isinservice", "active", "isactive", "enabled", "online", "energized"}
_SAYS_OUT = {"outofservice", "outserv", "outage", "disabled", "inactive", "underconstruction"}
_YES, _NO = {"1", "true", "t", "yes", "y"}, {"0", "false", "f", "no", "n"}
_OUT = {"out", "off", "outofservice", "notinservice", "offline", "inactive", "disabled"}
_IN = {"in", "on", "inservice", "online", "active", "enabled"}
_FEW_STATES = 4
# An open breaker is out and an open road is in; a planned line may be just what is wanted.
_UNCLEAR = {
    "open", "closed", "planned", "proposed", "underconstruction", "construction", "retired",
    "decommissioned", "abandoned", "cancelled", "down", "maintenance", "outage",
}  # fmt: skip


def tells_service(name: str) -> bool:
    """Whether a column of this plain name may say which links are in service."""
    return name in _SAYS_IN | _SAYS_OUT or name.endswith("status")


def chosen_records(
    data: Mapping[str, Array], count: int, source: Source[FileOptions], screen: bool
) -> Array:
    """Which records to keep. With `screen`, not those out of service, unless `where` decides."""
    keep = rows_where(data, count, source)
    decided = set(map(plain, source.options.where or ()))
    for name, column in data.items():
        if screen and tells_service(plain(name)) and plain(name) not in decided:
            out = _out_of_service(name, column, source) & keep
            if out.any():
                source.note(
                    f"{out.sum():,} record(s) are out of service by their {name!r}, and were left "
                    f"out. `where: {{{name}: any}}` keeps them."
                )
            keep &= ~out
    return keep


def require_choice(name: str, column: Array, source: Source[FileOptions]) -> None:
    """Refuse to add up records of several kinds, unless `where` says so."""
    kinds = [kind for kind in as_words(column)[0] if kind]
    if len(kinds) > 1 and name not in map(plain, source.options.where or ()):
        raise source.fault(
            f"it holds several {name}s: {listing(kinds, 12)}. Choose with `where`, as in "
            f"`where: {{{name}: {kinds[0]}}}`; `any` for a value adds them all up."
        )


def _out_of_service(name: str, column: Array, source: Source[FileOptions]) -> Array:
    texts, codes = as_words(column)
    values, key = [plain(text) for text in texts], plain(name)
    flags = all(text.lower() in _YES | _NO for text in texts if text)
    out = _OUT | (set() if not flags else _YES if key in _SAYS_OUT else _NO)
    found = np.array([value in out for value in values], bool)
    if len(texts) > 1 and not flags and (unknown := set(values) - _IN - _OUT - {""}):
        doubt = (
            f"{name!r} has the values {listing(texts, 8)}, so not every link may be in service. "
            f"Name those that count, as in `where: {{{name}: {max(texts[:2], key=bool)}}}`, or "
            "give `any`."
        )
        # A status may be of any kind, and an outage or an active power an amount.
        worded = not key.endswith("status") and not all_numbers(texts)
        if worded or (len(set(values) - {""}) > 1 and unknown & _UNCLEAR):
            raise source.fault(doubt)
        if key.endswith("status") or len(texts) <= _FEW_STATES:
            source.note(doubt)
    return found[codes]
