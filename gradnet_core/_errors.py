"""The errors that GradNet raises on purpose, and helpers for wording them."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from itertools import islice


class GradNetError(Exception):
    """A failure whose message is complete: the command line prints it without a traceback."""


class InputError(GradNetError, ValueError):
    """Bad input. The message names the place, what is wrong, and the fix.

    `key` is the dotted problem key at fault, such as `network.cost`, where there is one.
    """

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message, key)
        self.message = message
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.message}" if self.key else self.message

    def under(self, key: str) -> "InputError":
        """This error, with its key placed below `key` unless it is there already."""
        if self.key and f"{self.key}.".startswith(f"{key}."):
            return self
        return InputError(self.message, f"{key}.{self.key}" if self.key else key)


class DivergenceError(GradNetError, ArithmeticError):
    """A computation left the finite numbers, or could not go on within its step limit."""


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, quoted, for a message."""
    first = [repr(str(item)) for item in islice(items, most + 1)]
    return ", ".join(first[:most]) + (", …" if len(first) > most else "")


def suggestion(word: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    by_lower = {str(name).lower(): str(name) for name in known}
    close = get_close_matches(str(word).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from {listing(by_lower.values(), 25)}." if by_lower else "There are none."


class Note(UserWarning):
    """Something that a user should know of a run that goes on all the same."""


def note(message: str) -> None:
    """Tell the user, as a warning in Python and as a line of the command's output."""
    warnings.warn(message, Note, stacklevel=2)
