"""What an optimisation asks of the integrations inside a user's loss, and learns of them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class FixedSteps:
    """`used` says whether any integration with fixed steps ran."""

    used: bool = False


_FINER: ContextVar[FixedSteps | None] = ContextVar("finer_steps", default=None)
_AT_ONCE: ContextVar[FixedSteps | None] = ContextVar("compile_at_once", default=None)


def finer_steps() -> AbstractContextManager[FixedSteps]:
    """Within this, `integrate` halves each fixed step. Noise follows the same path."""
    return _within(_FINER)


def compile_at_once() -> AbstractContextManager[FixedSteps]:
    """Within this, "auto" compiles a model at its first solve, whatever the process did before.

    Compiled steps round otherwise than torch's, so a run that must repeat exactly needs this.
    """
    return _within(_AT_ONCE)


def compiling_at_once() -> bool:
    """Whether `compile_at_once` holds."""
    return _AT_ONCE.get() is not None


def halving() -> bool:
    """Note that fixed steps are about to be taken, and say whether to halve them."""
    for watch in filter(None, (_FINER.get(), _AT_ONCE.get())):
        watch.used = True
    return _FINER.get() is not None


@contextmanager
def _within(variable: ContextVar[FixedSteps | None]) -> Iterator[FixedSteps]:
    token = variable.set(watch := FixedSteps())
    try:
        yield watch
    finally:
        variable.reset(token)
