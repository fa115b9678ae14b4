"""Checking a result of fixed steps against steps half as long."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Refinement:
    """`used` says whether any integration with fixed steps ran."""

    used: bool = False


_ACTIVE: ContextVar[Refinement | None] = ContextVar("finer_steps", default=None)


@contextmanager
def finer_steps() -> Iterator[Refinement]:
    """Within this, `integrate` halves each fixed step. Noise follows the same path."""
    token = _ACTIVE.set(refinement := Refinement())
    try:
        yield refinement
    finally:
        _ACTIVE.reset(token)


def halving() -> bool:
    """Whether the fixed steps that are about to be taken are to be halved."""
    if refinement := _ACTIVE.get():
        refinement.used = True
    return refinement is not None
