"""A file being read: its contents, its options, and the notes on what was decided."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Generic, TypeVar

from gradnet_core import InputError
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.text import decode, fault, read_bytes

_HEAD = 20_000
_FENCE = re.compile(r"(?m)^[ \t]*(?:```+|~~~(?!~))[ \t]*[\w-]*(?: \w+=.*)?[ \t]*$")

Options = TypeVar("Options", bound=FileOptions, covariant=True)


class HoldsNodes(InputError):
    """A graph was asked of what looks like a node table."""


class HoldsSeries(InputError):
    """A graph was asked of what looks like a time series."""


@dataclass
class Source(Generic[Options]):
    """What every reader is handed. `weighted` is false if the caller will not use the weights."""

    path: Path
    options: Options
    notes: list[str] = field(default_factory=list)
    weighted: bool = True

    @cached_property
    def data(self) -> bytes:
        return read_bytes(self.path)

    @cached_property
    def text(self) -> str:
        text, note = decode(self.data, self.path, self.options.encoding)
        del self.data  # a large file is not held twice
        if note:
            self.note(note)
        return self._unfenced(text) if "```" in text[:_HEAD] or "~~~" in text[:_HEAD] else text

    def _unfenced(self, text: str) -> str:
        """What stands within a Markdown fence, on the lines where it stood."""
        if len(parts := _FENCE.split(text)) == 1:
            return text
        if len(parts) > 3:
            raise self.fault("it holds several Markdown code blocks. Keep one in a file.")
        if len(parts) == 2 and parts[0].strip() and not parts[1].strip():
            return parts[0]
        if len(parts) == 2 and parts[0].strip():
            raise self.fault("a Markdown fence is never closed.", parts[0].count("\n") + 1)
        self.note("Only what stands within the Markdown fence was read.")
        return "\n" * parts[0].count("\n") + parts[1]

    @property
    def suffix(self) -> str:
        """The extension in lower case, without that of the compression."""
        suffixes = [suffix.lower() for suffix in self.path.suffixes]
        return next((s for s in reversed(suffixes) if s not in (".gz", ".bz2", ".xz")), "")

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def note_weights(self, message: str) -> None:
        """A note that matters only if the weights are used."""
        if self.weighted:
            self.note(message)

    def fault(self, message: str, line: int | None = None) -> InputError:
        return fault(self.path, message, line)

    def line_at(self, offset: int) -> int:
        """The line of a position in the text."""
        return self.text.count("\n", 0, offset) + 1

    def check_size(self, count: float, limit: int, what: str, line: int | None = None) -> None:
        """Refuse a count, stated or found, that is past its limit."""
        if count > limit:
            raise self.fault(f"it has {count:,} {what}, and the limit is {limit:,}.", line)

    @contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Around another library's parser, which fails on a damaged file in ways of its own."""
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            reason = str(error).strip().rstrip(".")[:200] or type(error).__name__
            raise self.fault(f"not readable as {what} ({reason}). Export it again.") from None

    @contextmanager
    def within_memory(self) -> Iterator[None]:
        """Around a whole reading: a file within the limits may still not fit this machine."""
        try:
            yield
        except MemoryError:
            raise self.fault("it does not fit in the memory that is free here.") from None
