"""Addressed randomness: every draw depends on its address alone, never on what was drawn before."""

import numpy as np

from gradnet_core._graph import Array

_START, _NOISE, _RESTART, _LOSS = range(4)


def restart_seed(seed: int, restart: int) -> int:
    """The seed of one restart. The first keeps the problem's seed."""
    return _derived(seed, _RESTART, restart) if restart else seed


def loss_seed(seed: int, step: int) -> int:
    """The seed of the random numbers that a user's loss draws at this step."""
    return _derived(seed, _LOSS, step)


def start_draws(seed: int, size: int) -> Array:
    """Numbers uniform in [0, 1) for a random start."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_START,))).random(size)


def noise_draws(seed: int, step: int, samples: range, size: int) -> Array:
    """A row of numbers uniform in [0, 1) for each of these samples of this step.

    Each number takes one output of the generator, so skipping ahead lands on sample k exactly.
    """
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(_NOISE, step)))
    bits.advance(samples.start * size)
    return np.random.Generator(bits).random((len(samples), size))


def _derived(seed: int, *address: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=address).generate_state(1)[0] >> 1)
