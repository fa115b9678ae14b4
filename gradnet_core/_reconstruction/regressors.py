"""The errors' derivatives by the unknowns: in full, or only for each node's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from gradnet_core._graph import Array
from gradnet_core._reconstruction.slopes import Slopes


class Regressors:
    """The errors' derivatives by P unknowns."""

    def normal(self, rows: slice = slice(None)) -> Any:
        """The normal matrix of these rows, dense or sparse."""
        raise NotImplementedError

    def times(self, steps: Array) -> Array:
        """The changes in the errors for steps of shape (P, K)."""
        raise NotImplementedError

    def slopes(self, errors: Array, rows: slice = slice(None)) -> Array:
        """The transpose of `times`, over these rows."""
        raise NotImplementedError


@dataclass(frozen=True)
class JointRegressors(Regressors):
    values: Array

    def normal(self, rows: slice = slice(None)) -> Array:
        return np.asarray(_flat(self.values[rows]).T @ _flat(self.values[rows]))

    def times(self, steps: Array) -> Array:
        return np.asarray(_flat(self.values) @ steps).reshape(*self.values.shape[:2], -1)

    def slopes(self, errors: Array, rows: slice = slice(None)) -> Array:
        return np.asarray(_flat(self.values[rows]).T @ _flat(errors[rows]))


@dataclass(frozen=True)
class NodeRegressors(Regressors):
    entries: Slopes

    def normal(self, rows: slice = slice(None)) -> sp.csr_array:
        values, size = self.entries.values[rows], self.entries.shape[1]
        blocks = [values[:, span].T @ values[:, span] for _, span in self.entries.by_node()]
        if not blocks:
            return sp.csr_array((size, size))
        count = len(self.entries.columns)
        spread = sp.csr_array((np.ones(count), self.entries.columns, np.arange(count + 1)))
        spread.resize(count, size)
        return sp.csr_array(spread.T @ sp.block_diag(blocks, "csr") @ spread)

    def times(self, steps: Array) -> Array:
        values, columns = self.entries.values, self.entries.columns
        changes = np.zeros((len(values), self.entries.shape[0], steps.shape[1]))
        for node, span in self.entries.by_node():
            changes[:, node] = values[:, span] @ steps[columns[span]]
        return changes

    def slopes(self, errors: Array, rows: slice = slice(None)) -> Array:
        values, columns = self.entries.values[rows], self.entries.columns
        slopes = np.zeros((self.entries.shape[1], errors.shape[2]))
        for node, span in self.entries.by_node():
            slopes[columns[span]] += values[:, span].T @ errors[rows, node]
        return slopes


def _flat(values: Array) -> Array:
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])
