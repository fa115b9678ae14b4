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
_USED: ContextVar[set[str] | None] = ContextVar("used", default=None)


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
def watching() -> Iterator[set[str]]:
    """Gives a set that gains "python", "numpy" or "torch" when a `seeded` block draws from it."""
    used: set[str] = set()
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

    def fingerprints() -> dict[str, bytes]:
        python, numpy, torches = states()
        named = {"python": python, "numpy": numpy, "torch": [state.numpy() for state in torches]}
        return {name: pickle.dumps(state) for name, state in named.items()}

    python, numpy, torches = states()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    for generator in generators:
        generator.manual_seed(seed)
    used = _USED.get()
    fresh = {} if used is None else fingerprints()
    try:
        yield
    finally:
        if used is not None:
            used.update(name for name, state in fingerprints().items() if state != fresh[name])
        random.setstate(python)
        np.random.set_state(numpy)
        for generator, state in zip(generators, torches, strict=True):
            generator.set_state(state)
