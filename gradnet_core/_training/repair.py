"""Meeting the limits exactly, from a network that nearly does."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from gradnet_core._composite.lagrangian import Composite
from gradnet_core._composite.limits import MET
from gradnet_core._errors import DivergenceError
from gradnet_core._training.parameters import JointEncoding

_ITERATIONS = 30
_LONGEST = 0.5  # a step, relative to the parameters
_LENGTHS = (1.0, 2.0, 0.25, 0.05)  # tried in turn: a stand-in's slope is not quite the limit's
_INSIDE = 0.02  # of its excess: how far within a limit a step aims
_HOPELESS = 0.97  # a step that leaves this share of the violation is the last


def repaired(
    objective: Composite, encoding: JointEncoding, params: Tensor, stage: int
) -> tuple[Tensor, float]:
    """Parameters that miss the limits by less, if at all, and their violation.

    Each step is the shortest that would meet the limits if they were linear (Gauss and Newton).
    """
    values = _values(objective, encoding, params)
    active = np.zeros(len(values), bool)
    for _ in range(_ITERATIONS):
        if not MET < (before := objective.violation(values)) < np.inf:
            break
        excess = np.array([lim.excess(v) for lim, v in zip(objective.limits, values, strict=True)])
        active |= excess > 0
        step = _step(objective, encoding, params, stage, excess, active)
        for length in _LENGTHS:
            trial = _values(objective, encoding, params + length * step)
            if objective.violation(trial) < before:
                params, values = params + length * step, trial
                break
        if (
            objective.violation(values) > _HOPELESS * before > 0
            and step.norm() < _longest(params) / 4
        ):
            break
        if objective.violation(values) == before:
            break
    return params, objective.violation(values)


def _longest(params: Tensor) -> float:
    return _LONGEST * float(params.norm())


def _values(objective: Composite, encoding: JointEncoding, params: Tensor) -> list[float]:
    with suppress(DivergenceError):
        design = encoding.design(encoding.network(params)._flat())
        return objective.limit_values(design.network(encoding.space, params.device))
    return [np.nan] * len(objective.limits)


def _step(
    objective: Composite,
    encoding: JointEncoding,
    params: Tensor,
    stage: int,
    excess: np.ndarray,
    active: np.ndarray,
) -> Tensor:
    from scipy.optimize import nnls

    leaf = params.detach().requires_grad_()
    tangents = objective.limit_tangents(encoding.network(leaf), stage)
    rows = [
        objective.limits[k].sign
        * torch.autograd.grad(tangents[k].smooth, leaf, retain_graph=True)[0]
        for k in np.flatnonzero(active).tolist()
    ]
    slopes = torch.stack(rows).double().nan_to_num(0, 0, 0)
    sizes = slopes.norm(dim=1).clamp(min=1e-150)
    slopes, wanted = slopes / sizes[:, None], excess[active]
    wanted = (wanted + _INSIDE * np.abs(wanted)) / sizes.cpu().numpy()
    # The dual of the shortest step with slopes·step ≤ −wanted, as nonnegative least squares.
    factor = np.linalg.cholesky((slopes @ slopes.T).cpu().numpy() + 1e-10 * np.eye(len(rows)))
    multipliers = nnls(factor.T, np.linalg.solve(factor, wanted))[0]
    step = -(slopes.new_tensor(multipliers) @ slopes).to(params)
    return step * min(1.0, _longest(params) / (float(step.norm()) or 1.0))
