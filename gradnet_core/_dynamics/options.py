"""The options of `integrate`, and the steps and tolerances that follow from them."""

from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field

from gradnet_core._dynamics.choice import Compile
from gradnet_core._dynamics.methods import FIXED
from gradnet_core._errors import InputError
from gradnet_core._graph import Array
from gradnet_core._validation import Count, Positive, Settings, Whole

_ROUNDING = 1e-4  # an interval this little over a whole number of steps takes no further step
_MOST_FIXED = 10**8
_WIDEST_SPREAD = 1e-7  # between the sizes of a state's entries; any smaller may be mere rounding


class Options(Settings):
    """See `integrate`."""

    method: Literal[
        "dopri5", "dopri8", "bosh3", "adaptive_heun", "stiff",
        "euler", "midpoint", "heun2", "heun3", "rk4",
    ]  # fmt: skip
    step: Positive | None = None
    rtol: Positive
    atol: Positive | None = None
    first_step: Positive | None = None
    max_steps: Count
    jumps: Any = None
    noise: Any = None
    seed: Annotated[Whole, Field(lt=2**64)] | None = None
    adjoint: bool = False
    compile: Compile = "auto"


def settled(given: dict[str, Any], dtype: torch.dtype) -> Options:
    """The options with their defaults, unless they contradict each other."""
    noisy = given.get("noise") is not None
    defaults: dict[str, Any] = {
        "method": "heun2" if noisy else "dopri5" if given.get("step") is None else "rk4",
        "rtol": 1e-7 if dtype == torch.float64 else 1e-5,
        "max_steps": 100_000 if given.get("method") == "stiff" else 10_000,
    }
    options = Options(**defaults | given)
    if noisy and options.method not in FIXED:
        raise InputError(f"noise needs fixed steps. Choose from {', '.join(FIXED)}.", "method")
    if options.method in FIXED and not (options.step or noisy):
        raise InputError(f"{options.method} takes fixed steps. Give their length.", "step")
    if options.step and options.method not in FIXED:
        raise InputError(f"{options.method} chooses its own steps. Give rtol and atol.", "step")
    if options.seed is not None and not noisy:
        raise InputError("only noise has a seed. Give `noise`, or leave this out.", "seed")
    return options


def landings(times: Array, jumps: Array, every: bool) -> Array:
    """The first time, and those that steps land on: the jumps, and every time or just the last."""
    if not len(jumps):
        return times if every else times[[0, -1]]
    inside = jumps[(jumps - times[0]) * (times[-1] - jumps) > 0]
    rising = np.unique(np.r_[times if every else times[[0, -1]], inside])
    return rising if times[-1] > times[0] else rising[::-1].copy()


def grid(marks: Array, step: float, halved: bool) -> Array:
    """Equal steps from each mark to the next."""
    gaps = np.diff(marks)
    counts = np.ceil(np.abs(gaps) / step - _ROUNDING).clip(min=1) * (1 + halved)
    if counts.sum() > _MOST_FIXED:
        raise InputError(f"that makes {counts.sum():.3g} steps. Give a longer one.", "step")
    gap = np.repeat(np.arange(len(gaps)), counts.astype(int))
    within = np.arange(len(gap)) - (counts.cumsum() - counts)[gap]
    found = np.append(marks[gap] + gaps[gap] * within / counts[gap], marks[-1])
    return np.asarray(found[np.r_[True, np.diff(found) != 0]])


def typical_sizes(start: Array, guess: float = 1.0) -> Array:
    """For each entry of a state, the size against which its errors near 0 are judged.

    That is its own first size, so that units drop out. One that starts at 0 has the largest size,
    or the guess if that is smaller.
    """
    sizes = np.abs(start)
    largest = sizes.max(initial=0) or guess
    ordinary = np.clip(guess, _WIDEST_SPREAD * largest, largest)
    own = sizes.clip(_WIDEST_SPREAD * largest, max(ordinary, min(largest, 1)))
    return np.where(sizes > 0, own, ordinary)
