"""Addressed randomness: every draw depends on its address alone, never on what was drawn before."""

import numpy as np

from gradnet_core._graph import Array

_START, _NOISE, _RESTART = range(3)


def restart_seed(seed: int, restart: int) -> int:
    """The seed of one restart. The first keeps the problem's seed."""
    if restart == 0:
        return seed
    return int(
        np.random.SeedSequence(seed, spawn_key=(_RESTART, restart)).generate_state(1)[0] >> 1
    )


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
