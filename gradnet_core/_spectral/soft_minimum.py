"""A smooth stand-in for the least of some eigenvalues."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class SoftMinimum:
    """The loss (1/β)·log Σ λᵢ^−β, which falls to −log λ₂ as β grows, with λ in `unit`s.

    Within about `floor` of zero the logarithm goes over into a straight line (it is an asinh), so
    the loss is defined for a network in pieces, and for negative eigenvalues. Eigenvalues rise
    along the last axis. `xp` is the module of their arrays, NumPy or torch.
    """

    beta: float
    floor: float
    unit: float = 1.0

    def shares(self, values: Any, xp: Any = np) -> Any:
        """Each eigenvalue's part in the loss. The parts sum to 1."""
        return self(values, xp)[1]

    def level(self, loss: Any, xp: Any = np) -> Any:
        """The eigenvalue that would have this loss alone: at most log(count)/β below the least."""
        return self.floor * xp.sinh(-loss - math.log(self.floor / self.unit / 2))

    def __call__(self, values: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """The loss, the shares, and minus the loss's derivative by each eigenvalue."""
        logs = xp.asinh(values / self.floor)
        terms = xp.exp(self.beta * (logs[..., :1] - logs))
        total = terms.sum(-1)
        shares = terms / total[..., None]
        loss = xp.log(total) / self.beta - logs[..., 0] - math.log(self.floor / self.unit / 2)
        return loss, shares, shares / xp.sqrt(values**2 + self.floor**2)
