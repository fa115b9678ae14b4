"""Other choices of edges that fit the record too, drawn from their posterior.

Stepwise regression looks one edge away. Where a record says little, a network that differs in many
edges at once may fit as well. So edges enter and leave at random here, by their odds under a prior
in which a change is either 0 or like those that were found.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dger
from scipy.special import log_ndtr

from gradnet_core._graph import Array
from gradnet_core._reconstruction.selection import solver

_FEWEST_MOVES, _MOVES_PER_EDGE = 600, 4
_WIDTH = 0.5  # of the found changes' size: the least spread of the prior
_FLAT = 1e-9  # of its own precision: the prior of a variable


@dataclass(frozen=True)
class Alternatives:
    """For each unknown, how far the other choices are from the fit.

    Attributes:
        distance: The root mean square of that.
        dissent: The share of them that differ by half the edge's change, or half a weak one.
        constraints: How many combinations of the edges the record settles.
    """

    distance: Array
    dissent: Array
    constraints: float

    @classmethod
    def draw(
        cls, precision: Array, slope: Array, found: Array, edges: Array, signs: Array
    ) -> "Alternatives":
        """Around the changes `found`, where −log(likelihood) has this slope and curvature.

        `edges` marks the unknowns that may be absent. `signs` is ±1 for a change that can go only
        that way, and otherwise 0.
        """
        sizes = np.abs(found[edges & (found != 0)])
        size, weak = np.sqrt(np.mean(sizes**2)), np.quantile(sizes, 0.25)
        mean = signs * sizes.mean()
        variance = np.where(signs, sizes.var(), size**2) + (_WIDTH * size) ** 2
        prior = np.where(edges, 1 / variance, _FLAT * precision.diagonal() + 1e-300)
        chain = _Chain(precision + np.diag(prior), precision @ found - slope + prior * mean)
        for k in np.flatnonzero((found != 0) | ~edges).tolist():
            chain.sweep(k)
        offset = (np.log(prior) - prior * mean**2) / 2 - log_ndtr(np.abs(mean) * np.sqrt(prior))
        far, count = np.maximum(np.abs(found), weak) / 2, int(edges.sum())
        squares, dissent, total = np.zeros(len(found)), np.zeros(len(found)), 0.0
        moves = max(_FEWEST_MOVES, _MOVES_PER_EDGE * count)
        for done, draw in enumerate(np.random.default_rng(0).random(moves)):
            inside, (means, variances) = chain.inside, chain.if_inside()
            scores, others = means / np.sqrt(variances), inside[edges].sum() - inside
            odds = (scores**2 + np.log(variances)) / 2 + offset + log_ndtr(signs * scores)
            odds += np.log((others + 1) / (count - others).clip(min=1))
            rates = np.cumsum(np.exp(np.where(inside, -odds, odds).clip(-600, 0)) * edges)
            if done >= moves // 5:  # each move is taken, so a choice counts for as long as it lasts
                stay, gaps = 1 / rates[-1], np.abs(means * inside - found)
                squares += stay * (gaps**2 + variances * inside)
                dissent += stay * (gaps > far)
                total += stay
            chain.sweep(int(rates.searchsorted(draw * rates[-1])))
        unsettled = prior * solver(precision, prior)(np.eye(len(prior))).diagonal()
        return cls(
            np.sqrt(squares / total), dissent / total * edges, count - unsettled[edges].sum()
        )


class _Chain:
    """A precision matrix and its right-hand side, swept on the unknowns that are `inside`."""

    def __init__(self, precision: Array, pull: Array) -> None:
        self.unit = np.sqrt(precision.diagonal())
        self.matrix = np.asfortranarray(precision / self.unit / self.unit[:, None])
        self.pull, self.inside = pull / self.unit, np.zeros(len(pull), bool)

    def if_inside(self) -> tuple[Array, Array]:
        """Each unknown's mean and variance, were it inside beside those that are."""
        diagonal = np.abs(self.matrix.diagonal()).clip(min=1e-14)
        means = np.where(self.inside, self.pull, self.pull / diagonal)
        return means / self.unit, np.where(self.inside, diagonal, 1 / diagonal) / self.unit**2

    def sweep(self, k: int) -> None:
        """Let an unknown enter or leave."""
        column, pull, sign = self.matrix[:, k].copy(), self.pull[k], -1 if self.inside[k] else 1
        pivot = sign * max(abs(column[k]), 1e-14)
        dger(-1 / pivot, column, column, a=self.matrix, overwrite_a=True)
        self.pull -= column * (pull / pivot)
        self.matrix[k] = self.matrix[:, k] = sign * column / pivot
        self.matrix[k, k], self.pull[k], self.inside[k] = -1 / pivot, sign * pull / pivot, sign > 0
