"""Many solves in one thread, advancing together so that their tensor work makes one batch.

Each solve is the ordinary loop, in a greenlet. It pauses at `batched` until all the others have
paused or ended.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import torch
from greenlet import getcurrent, greenlet

Argument = TypeVar("Argument")
Answer = TypeVar("Answer")
Work = Callable[[list[Argument]], list[Answer]]

_SCHEDULER: ContextVar[greenlet | None] = ContextVar("scheduler", default=None)


def in_lockstep(solves: Sequence[Callable[[], object]]) -> None:
    """Run these to their ends. They must differ only in their seeds and starts."""
    paused: dict[Work[Any, Any], dict[Hashable, dict[greenlet, Any]]] = {}
    unsuited: set[Work[Any, Any]] = set()
    running = [greenlet(solve) for solve in solves]

    def resume(solve: greenlet, *answer: Any) -> None:
        request = solve.switch(*answer)
        if not solve.dead:
            work, kind, argument = request
            paused.setdefault(work, defaultdict(dict))[kind][solve] = argument

    def answers(work: Work[Any, Any], arguments: list[Any]) -> list[Any]:
        try:
            if len(arguments) > 1 and work not in unsuited:
                return work(arguments)
        except ArithmeticError:  # the solve that caused it meets it again by itself
            pass
        except Exception:  # any other failure means only that a batch does not suit this work
            unsuited.add(work)
        return [None] * len(arguments)

    try:
        for solve in running:
            solve.gr_context = context = copy_context()
            context.run(_SCHEDULER.set, getcurrent())
            resume(solve)
        while any(paused.values()):
            for work in list(paused):
                groups, paused[work] = paused[work], defaultdict(dict)
                for group in groups.values():
                    for solve, answer in zip(group, answers(work, [*group.values()]), strict=True):
                        resume(solve, answer)
    finally:
        for solve in filter(None, running):
            solve.throw()


def batched(work: Work[Argument, Answer], kind: Hashable, argument: Argument) -> Answer | None:
    """This solve's part of one call of `work` for all that ask for the same kind.

    None outside `in_lockstep`, or where the call fails: the caller then works alone.
    """
    scheduler = _SCHEDULER.get()
    return None if scheduler is None else scheduler.switch((work, kind, argument))


def copied_rows(batch: torch.Tensor) -> list[torch.Tensor]:
    """Each solve's row. Of a view, a checkpoint would hold the whole batch."""
    unbind: Any = torch.unbind_copy  # which torch's stubs take to return nothing
    return list(unbind(batch))
