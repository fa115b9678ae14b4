"""An objective that is held above or below a number."""

import math
from dataclasses import dataclass
from typing import Any

from gradnet_core._objective import Objective

MET = 1e-9  # a search takes a limit as met when it is missed by no more than this share of it
TOLERATED = 1e-6  # and a result, by this


@dataclass(frozen=True)
class Limit:
    """`sign` is 1 for `at_most` and −1 for `at_least`. Two limits may share one objective."""

    objective: Objective
    label: str
    number: float
    sign: int

    @property
    def convex(self) -> bool:
        """Whether it holds the objective on the side where a tangent proves something."""
        return (self.sign < 0) == self.objective.maximize

    def excess(self, value: Any) -> Any:
        """How far this value is on the wrong side of the limit. It is negative on the right one."""
        return self.sign * (value - self.number)

    def violation(self, value: float) -> float:
        """The excess as a share of the limit, or as it is for a limit of 0."""
        excess = self.excess(value) / (abs(self.number) or 1.0)
        return math.inf if math.isnan(excess) else max(float(excess), 0.0)

    def __str__(self) -> str:
        return f"{self.label} {'at most' if self.sign > 0 else 'at least'} {self.number:g}"
