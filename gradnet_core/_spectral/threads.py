"""Sharing a compiled kernel's independent pieces among free cores, which changes no result."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

_WORTH_A_THREAD = 500_000  # numbers read: about a millisecond


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _free_cores() -> int:
    """OMP_NUM_THREADS, which Ray sets to a worker's CPUs, or else all that are usable."""
    stated = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(stated), 1) if stated.isdecimal() else usable_cores()


def for_each(kernel: Callable[[int], None], pieces: Sequence[int], work: int) -> None:
    """Call a kernel that releases the GIL for each piece. `work` is the numbers that all read."""
    threads = min(len(pieces), work // _WORTH_A_THREAD)
    if threads < 2 or (threads := min(threads, _free_cores())) < 2:
        for piece in pieces:
            kernel(piece)
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(kernel, pieces))
