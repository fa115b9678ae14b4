"""The budget on changes."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from gradnet_core._graph import Array
from gradnet_core._validation import Positive, Settings


class Budget(Settings):
    """‖C ⊙ Δ‖ₚ over all matrix entries, so that an undirected edge counts twice.

    Give `total`, or `per_node` for a total of N times that. With `exact=False` the budget is an
    upper limit. `norm` is p, from 0.1 (below which the norm overflows) to infinity.
    """

    section = "budget"

    total: Positive | None = None
    per_node: Positive | None = None
    exact: bool = True
    norm: Annotated[float, Field(ge=0.1)] = 1.0

    @model_validator(mode="after")
    def _one_amount(self) -> Self:
        if (self.total is None) == (self.per_node is None):
            raise ValueError("give exactly one of `total` and `per_node`")
        return self

    def amount(self, num_nodes: int) -> float:
        """The total, for a network of this size."""
        return self.total or num_nodes * (self.per_node or 0.0)


def norm(values: Array, p: float) -> float:
    """‖values‖ₚ, scaled by the largest entry first so that a large p cannot overflow."""
    largest = float(np.abs(values).max(initial=0.0))
    if largest == 0 or np.isinf(largest):
        return largest
    return largest * float(np.linalg.norm(values / largest, p))
