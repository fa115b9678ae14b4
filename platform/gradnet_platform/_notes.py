"""The core's notes are warnings. Here they become lines for the user."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gradnet_core._internal import Note


@contextmanager
def noting(take: Callable[[str], object]) -> Iterator[None]:
    """Hand each `Note` of the block to `take`. Other warnings are shown as ever."""
    with warnings.catch_warnings(action="always", category=Note):
        show = warnings.showwarning

        def divert(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if issubclass(category, Note):
                take(str(message))
            else:
                show(message, category, *place)

        warnings.showwarning = divert  # type: ignore[assignment]
        yield
