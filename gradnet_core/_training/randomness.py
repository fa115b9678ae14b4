"""Addressed randomness: every draw depends on its address alone, never on what was drawn before."""

import numpy as np

from gradnet_core._graph import Array

_START, _NOISE, _RESTART, _LOSS, _ESCAPE = range(5)
COMPARING, REPORTING = range(5, 7)  # the two series of draws that all runs have in common


def restart_seed(seed: int, restart: int) -> int:
    """The seed of one restart. The first keeps the problem's seed."""
    return _derived(seed, _RESTART, restart) if restart else seed


def loss_seed(seed: int, step: int, sample: int) -> int:
    """The seed of the random numbers that a user's loss draws for one sample of a step."""
    return _derived(seed, _LOSS, step, sample)


def common_seed(series: int, draw: int) -> int:
    """The seed of a draw that is the same in every restart and trial, and in no descent."""
    return _derived(0, series, draw)


def start_draws(seed: int, size: int) -> Array:
    """Numbers uniform in [0, 1) for a random start."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_START,))).random(size)


def escape_draws(seed: int, step: int) -> np.random.Generator:
    """The random numbers with which a run leaves the point where it stalled at this step."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_ESCAPE, step)))


def noise_draws(seed: int, step: int, samples: range, size: int) -> Array:
    """A row of numbers uniform in [0, 1) for each of these samples of this step.

    Each number takes one output of the generator, so skipping ahead lands on sample k exactly.
    """
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(_NOISE, step)))
    bits.advance(samples.start * size)
    return np.random.Generator(bits).random((len(samples), size))


def _derived(seed: int, *address: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=address).generate_state(1)[0] >> 1)
