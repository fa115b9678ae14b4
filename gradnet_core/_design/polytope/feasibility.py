"""Whether a `System` has a solution, which variables it leaves no choice, and what it misses by."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from gradnet_core._design.polytope.projection import project
from gradnet_core._design.polytope.system import System
from gradnet_core._graph import Array

_QUICK, _THOROUGH = 20, 100  # Newton's iterations
_INSIDE = 1e-7
_MAGNIFICATION, _PINNED = 1e8, 1e-3


def pinned(system: System) -> Array | None:
    """−∞ or ∞ for each variable that the rows hold at 0 or at its room, else 0. None if empty.

    A projection would need infinite multipliers for those. Usually it finds a point well inside at
    once, and no linear programme is needed.
    """
    pins: Array | None = np.zeros(len(system.room))
    point = project(system.linear(), np.zeros(len(system.room)), _QUICK)
    margin = _INSIDE * np.minimum(system.room, 1)
    if point is None or (np.minimum(point.x, system.room - point.x) < margin).any():
        pins = _pins(system.linear())
    elif system.power == 1:
        return pins
    return pins if pins is not None and project(system, pins, _THOROUGH) else None


def misses(system: System) -> Array:
    """By how much each node's row misses its target where the sum is least, with no budget."""
    m, n = system.rows.matrix.shape
    rows = sp.hstack([system.rows.matrix, sp.eye_array(m), -sp.eye_array(m)])
    room = np.r_[system.room, np.full(2 * m, np.inf)]
    found = _least(np.r_[np.zeros(n), np.ones(2 * m)], room, A_eq=rows, b_eq=system.targets[:-1])
    return np.asarray(found.x[n:].reshape(2, m).sum(0))


def extent(system: System, cost: Array) -> tuple[float, float]:
    """The least and the most of cost·x that the nodes' rows allow."""
    rows = {"A_eq": system.rows.matrix, "b_eq": system.targets[:-1]}
    least, most = (_least(sign * cost, system.room, **rows) for sign in (1, -1))
    return least.fun or 0.0, -most.fun if most.success else np.inf


def _pins(system: System) -> Array | None:
    """Magnify the set, and keep as many variables as possible a whole unit from their limits.

    The unknowns are x = low + rest with low ≤ 1, the distances from the rooms up to 1, and the
    magnification less 1.
    """
    n, capped = len(system.room), np.flatnonzero(np.isfinite(system.room))
    k, targets, rooms = len(capped), system.targets, system.room[capped]
    rows, pick = sp.vstack([system.rows.matrix, system.cost[None]]), sp.eye_array(n).tocsr()[capped]
    found = _least(
        np.r_[-np.ones(n), np.zeros(n), -np.ones(k), 0],
        np.r_[np.ones(n), np.full(n, np.inf), np.ones(k), _MAGNIFICATION],
        A_eq=sp.hstack([rows, rows, sp.csr_array((len(targets), k)), -targets[:, None]]),
        b_eq=targets,
        A_ub=sp.hstack([pick, pick, sp.eye_array(k), -rooms[:, None]]),
        b_ub=rooms,
    )
    if not found.success:
        return None
    pins = np.where(found.x[:n] < _PINNED, -np.inf, 0)
    pins[capped[found.x[2 * n : -1] < _PINNED]] = np.inf
    return pins


def _least(cost: Array, room: Array, **rows: Any) -> Any:
    from scipy.optimize import linprog

    return linprog(cost, bounds=np.c_[np.zeros(len(room)), room], **rows)
