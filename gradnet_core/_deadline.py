"""`train.max_seconds`, visible to every part of a solve."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_DEADLINE = ContextVar("deadline", default=math.inf)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Allow the block this long, and no longer than any block around it."""
    left = min(math.inf if seconds is None else seconds, seconds_left())
    token = _DEADLINE.set(time.perf_counter() + left)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def seconds_left() -> float:
    """The time that the solve still has. It is infinite without a limit."""
    return _DEADLINE.get() - time.perf_counter()


def out_of_time() -> bool:
    """Whether long work should stop, and return the best that it has."""
    return seconds_left() <= 0
