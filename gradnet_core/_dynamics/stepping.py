"""What one solve is to do, whether compiled or in torch, and the words for its failures."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from gradnet_core._dynamics import control
from gradnet_core._dynamics.control import Control
from gradnet_core._dynamics.methods import Method
from gradnet_core._dynamics.noise import Noise, block_length
from gradnet_core._dynamics.states import blow_up
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array

ADVICE = "The dynamics blow up on this network, or a fixed `step` is too long for them."
_RECORDED_NUMBERS = 1 << 23  # of the latest states, kept for the way back beside the checkpoints
_FEWEST_STEPS, _USUAL_STEPS = 32, 256  # between checkpoints


@dataclass(frozen=True, eq=False)
class SolveSpec:
    """Outputs at `times`, by steps that land on each of the `stops`.

    Attributes:
        atol: For each real number of the state.
        least: A tolerance added to that, as a share of the state's mean size.
        rounding: How far inside a step, as a share of the time, f is asked for its ends.
    """

    method: Method
    times: Array
    stops: Array
    rtol: float
    atol: Array
    least: float
    rounding: float
    first_step: float
    max_steps: int
    noise: Noise | None

    @cached_property
    def chunk(self) -> int:
        """The most steps between two checkpoints: whole blocks of noise."""
        size = max(len(self.atol), 1)
        steps = min(max(_RECORDED_NUMBERS // size, _FEWEST_STEPS), _USUAL_STEPS)
        block = block_length(self.noise.width if self.noise else size)
        steps = -(-steps // block) * block
        return steps if self.method.order else min(steps, len(self.stops))

    @property
    def recorded_chunks(self) -> int:
        """For how many of the last chunks every state is kept."""
        return max(1, _RECORDED_NUMBERS // (self.chunk * len(self.atol)))

    def control(self) -> Control:
        """At the start."""
        return Control(
            times=np.append(self.times, np.nan),
            stops=self.stops,
            stop_count=len(self.stops),
            order=self.method.order,
            reaches=self.method.reaches,
            level_count=len(self.method.reaches),
            attempts_left=self.max_steps + len(self.stops) - 1,
            patience=8 if self.noise else 3,
            marks=np.empty(self.chunk + 1),
            levels=np.empty(self.chunk, np.int64),
            time=float(self.times[0]),
            length=self.first_step,
        )

    def require(self, status: int, time: float) -> None:
        """Raise `DivergenceError` unless the solve is going on."""
        stiff = "" if len(self.method.reaches) else 'If they are stiff, give method="stiff". '
        match status:
            case control.NOT_FINITE:
                raise blow_up(time, ADVICE)
            case control.UNSTABLE:
                raise DivergenceError(
                    f"the fixed step has gone unstable at t = {time:.6g}. Shorten `step`, or leave "
                    'it out so that steps adapt. For stiff dynamics, give method="stiff".'
                )
            case control.UNDERFLOW:
                raise DivergenceError(
                    f"the step underflowed at t = {time:.6g}: the solution blows up there, or f is "
                    "not finite. Bound the dynamics, or stop earlier."
                )
            case control.EXHAUSTED:
                raise DivergenceError(
                    f"the solver took {self.max_steps:,} steps and reached only t = {time:.6g}: "
                    f"the dynamics are fast or blow up. {stiff}Weaken the coupling, or raise "
                    "max_steps."
                )


@dataclass(frozen=True)
class Chunk:
    """Steps from each of the marks to the next. `first` counts the steps before them."""

    first: int
    marks: Array
    levels: Array


class Run:
    """A solve under way. A subclass takes the steps, and has the `state` and the `outputs`."""

    spec: SolveSpec
    control: Any
    marks: Array
    levels: Array

    def chunks(self, most: int | None = None) -> Iterator[Chunk]:
        """Go on to the end, with a pause after each chunk."""
        first, most = 0, most or self.spec.chunk
        while self.control.stop < self.control.stop_count:
            self.draw(first, min(most, self.control.stop_count - first))
            self.spec.require(self.advance(most), self.control.time)
            taken = self.control.taken
            yield Chunk(first, self.marks[: taken + 1].copy(), self.levels[:taken].copy())
            first += taken

    def draw(self, first: int, count: int) -> None:
        """Get the noise ready for these steps, if there is any."""
        raise NotImplementedError

    def advance(self, most: int) -> int:
        """`Control.advance`."""
        raise NotImplementedError

    def current(self) -> Any:
        """A copy of the state, as a tensor."""
        raise NotImplementedError

    def radius(self) -> float:
        """The spectral radius of f's Jacobian at the state."""
        raise NotImplementedError


@lru_cache(maxsize=4)
def probe(size: int) -> Array:
    """A direction of length 1 with a part in every mode, from which power iteration starts."""
    direction = np.random.default_rng(0).standard_normal(size)
    return direction / np.linalg.norm(direction)
