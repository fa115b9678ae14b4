"""Node values that are optimised with the edges: gains, inertias, doses, frequencies."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.budget import Budget
from gradnet_core._design.encoding import Encoding
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._graph import Array, Graph
from gradnet_core._validation import Number, Settings


class VariableKeys(Settings):
    """`start`, `min` and `max` are numbers or node attributes. `total` fixes the sum."""

    start: Any = None
    min: Any = None
    max: Any = None
    total: Number | None = None


@dataclass(frozen=True)
class Variable:
    """One number for each node, within a range that may be open at either end."""

    start: Array
    lowest: Array
    highest: Array
    total: float | None

    def admits(self, values: Array) -> bool:
        """Whether these values keep to the range and the total."""
        slack = 1e-9 * float(np.abs(values).sum())
        within = np.all((values >= self.lowest - slack) & (values <= self.highest + slack))
        return bool(within and (self.total is None or abs(values.sum() - self.total) <= slack))


def with_variables(space: DesignSpace, stated: Mapping[str, Any] | None) -> DesignSpace:
    """The space with these node variables. Their starts become node attributes."""
    if not stated:
        return space
    if not isinstance(stated, Mapping):
        raise InputError("needs a mapping, such as {gain: {start: 1, min: 0}}.", "variables")
    found = {}
    for name, keys in stated.items():
        try:
            if not isinstance(keys, Mapping | VariableKeys):
                raise InputError("needs a mapping, such as {start: 1, min: 0, max: 2}.")
            found[name] = _variable(VariableKeys(**dict(keys)), space.graph)
        except InputError as error:
            raise error.under(f"variables.{name}") from None
    space = copy.copy(space)
    starts = {name: variable.start for name, variable in found.items()}
    space.graph = replace(space.graph, node_data={**space.graph.node_data, **starts})
    space._variables = found
    return space


def _variable(keys: VariableKeys, graph: Graph) -> Variable:
    def read(key: str, default: float) -> Array:
        given = getattr(keys, key)
        if given is None or (isinstance(given, float) and given == default):
            return np.full(len(graph.nodes), default)
        if isinstance(given, bool) or (isinstance(given, float) and not np.isfinite(given)):
            raise InputError(f"needs a number or a node attribute, but got {given}.", key)
        if isinstance(given, int | float):
            return np.full(len(graph.nodes), float(given))
        return graph.node_values(given, key)

    def refuse(wrong: Array, what: str, key: str) -> None:
        if wrong.any():
            raise InputError(f"at node {graph.nodes[int(wrong.argmax())]!r}, {what}", key)

    lowest, highest, total = read("min", -np.inf), read("max", np.inf), keys.total
    refuse(lowest > highest, "`min` is above `max`. Swap or correct them.", "min")
    least, most = lowest.sum(), highest.sum()
    if total is not None and not least < total < most:
        raise InputError(
            f"the ranges allow a sum from {least:g} to {most:g}, so {total:g} leaves nothing to "
            "choose. Give a total between the two, or widen the ranges.",
            "total",
        )
    if least == most:
        raise InputError("`min` equals `max`, so nothing can vary. Widen the range.", "max")
    if keys.start is not None:
        start = read("start", np.nan)
        outside = (start < lowest) | (start > highest)
        refuse(outside, "it is outside `min` and `max`. Start within them.", "start")
    elif total is not None:
        start = np.full(len(lowest), total / len(lowest)).clip(lowest, highest)
    elif np.isfinite(most - least):
        start = (lowest + highest) / 2
    else:
        raise InputError("this key is required, unless there is a total or a range.", "start")
    return Variable(start, lowest, highest, total)


class VariableEncoding:
    """A variable's distance from one end of its range is mapped as an edge's change is.

    The range is then a cap, and the total an exact budget, on the edges of a star.
    """

    def __init__(self, variable: Variable, like: Tensor) -> None:
        lowest, highest, total = variable.lowest, variable.highest, variable.total
        self._sign = -1 if np.isinf(lowest).all() and np.isfinite(highest).all() else 1
        origin = lowest if self._sign > 0 else highest
        self._open = bool(np.isinf(origin).all())
        self._origin = np.zeros(len(origin)) if self._open else origin
        self._free = np.flatnonzero(lowest < highest)
        self._total, room = total, (highest - lowest)[self._free]
        sizes = (np.abs(variable.start - self._origin).mean(), np.abs(variable.start).mean(), 1.0)
        self._unit = float(room.mean() if np.isfinite(room).all() else next(filter(None, sizes)))
        count = len(self._free)
        edges = np.stack([np.full(count, count), np.arange(count)])
        left = None if total is None or self._open else abs(total - origin.sum()) / self._unit
        star = DesignSpace(
            Graph(range(count + 1), edges, np.ones(count), directed=True),
            budget=Budget(total=left) if left else None,
            changes="any" if self._open else "increase",
            weights="any" if self._open else "nonnegative",
            max_weight=room / self._unit if np.isfinite(room).all() else None,
        )
        self.edges = Encoding(star, "smooth", like.dtype, like.device)
        self._ends = [self.edges.tensor(end) for end in (self._origin, lowest, highest)]
        self._index = torch.tensor(self._free, device=like.device)

    def values(self, params: Tensor) -> Tensor:
        """The variable, shape (..., N)."""
        origin, lowest, highest = self._ends
        distance = self._sign * self._unit * self.edges.network(params).weights
        values = origin.expand(*params.shape[:-1], -1).index_add(-1, self._index, distance)
        if self._open and self._total is not None:
            return values + (self._total / len(origin) - values.mean(-1, keepdim=True))
        return values.clamp(lowest, highest)

    def parameters(self, values: Array, margin: float) -> Tensor:
        """The inverse, or parameters for admissible values near these."""
        distance = self._sign * (values - self._origin)[self._free] / self._unit
        return self.edges.parameters(distance, margin)
