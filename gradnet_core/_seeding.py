"""Making a user's own random numbers repeatable."""

import pickle
import random
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch

_DRAW = ContextVar("draw", default=0)
_USED: ContextVar[list[int] | None] = ContextVar("used", default=None)


@contextmanager
def drawing(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """One draw of a random loss. Each of the user's functions in it starts from this seed."""
    token = _DRAW.set(seed)
    try:
        with seeded(seed, device):
            yield
    finally:
        _DRAW.reset(token)


def current_draw() -> int:
    """The seed of the draw that is being made, or 0."""
    return _DRAW.get()


@contextmanager
def watching() -> Iterator[list[int]]:
    """Gives a list that gains the seed of each `seeded` block in which numbers are drawn."""
    used: list[int] = []
    token = _USED.set(used)
    try:
        yield used
    finally:
        _USED.reset(token)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch for the block, then put them back."""
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        generators.append(torch.cuda.default_generators[device.index or 0])

    def states() -> tuple[Any, Any, list[torch.Tensor]]:
        return random.getstate(), np.random.get_state(), [g.get_state() for g in generators]

    def fingerprint() -> bytes:
        python, numpy, torches = states()
        return pickle.dumps([python, numpy, [state.numpy() for state in torches]])

    python, numpy, torches = states()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    for generator in generators:
        generator.manual_seed(seed)
    used = _USED.get()
    fresh = None if used is None else fingerprint()
    try:
        yield
    finally:
        if used is not None and fingerprint() != fresh:
            used.append(seed)
        random.setstate(python)
        np.random.set_state(numpy)
        for generator, state in zip(generators, torches, strict=True):
            generator.set_state(state)
