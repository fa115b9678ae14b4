"""A Wiener path's increments, addressed by seed and step so that any part can be drawn again."""

from dataclasses import dataclass

import numpy as np

from gradnet_core._graph import Array

_BLOCK_NUMBERS = 1 << 15


def block_length(width: int) -> int:
    """How many steps' numbers are drawn from one generator."""
    return max(1, _BLOCK_NUMBERS // width)


@dataclass(frozen=True)
class Noise:
    """Standard normal numbers, a row for each step.

    Attributes:
        width: How many independent numbers a step takes.
        paired: Each serves the two parts of a complex number.
        halved: The steps are the halves of others, and follow the same path as those.
    """

    seed: int
    width: int
    paired: bool = False
    halved: bool = False

    def rows(self, first: int, count: int) -> Array:
        """For these steps."""
        if self.halved:  # a Brownian bridge
            wholes = (first + count + 1) // 2 - first // 2
            whole, tilt = (self._stream(k, first // 2, wholes) for k in (0, 1))
            halves = np.stack([whole + tilt, whole - tilt], 1).reshape(-1, self.width) / np.sqrt(2)
            rows = halves[first % 2 :][:count]
        else:
            rows = self._stream(0, first, count)
        return rows.repeat(2, 1) if self.paired else rows

    def _stream(self, stream: int, first: int, count: int) -> Array:
        length = block_length(self.width)
        skipped = first % length
        rows = np.empty((skipped + count, self.width))
        for block, row in enumerate(range(0, len(rows), length), first // length):
            generator = np.random.Generator(np.random.SFC64([self.seed, stream, block]))
            generator.standard_normal(out=rows[row : row + length])
        return rows[skipped:]
