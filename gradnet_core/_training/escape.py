"""Leaving a point where the descent has stalled.

A stall is not an optimum at a kink, such as a repeated eigenvalue; at a saddle or a maximum that a
symmetric start never leaves; or where an edge is at a limit, and its parameter has no gradient.
"""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from gradnet_core._errors import DivergenceError
from gradnet_core._objective import Objective
from gradnet_core._training.parameters import Design, JointEncoding

_MARGIN = 1e-4


def shaken(
    objective: Objective,
    encoding: JointEncoding,
    design: Design,
    stage: int,
    size: float,
    random: np.random.Generator,
) -> Tensor:
    """Parameters about this share away: each change shrinks, and moves downhill, at random."""
    space = encoding.space
    change = space.change(design.weights)
    typical = float(np.abs(change).mean()) or space.unit
    downhill = -np.sign(_slopes(objective, encoding, design, stage))
    downhill = np.where(downhill == 0, random.choice([-1, 1], space.size), downhill)
    shrink, move = size * random.random((2, space.size))
    change = (change * (1 - shrink) + typical * move * downhill).clip(space.lower, space.upper)
    weights = np.r_[space.base + change, design.weights[space.size :]]
    params = encoding.parameters(Design(weights, design.variables), _MARGIN)
    others = params[encoding.edges.size :]
    others += others.new_tensor(size**0.5 * (random.random(len(others)) - 0.5))
    return params


def _slopes(
    objective: Objective, encoding: JointEncoding, design: Design, stage: int
) -> np.ndarray:
    network = design.network(encoding.space, encoding.like.device)
    leaf = network.weights.to(encoding.like).requires_grad_()
    with suppress(DivergenceError):
        loss = objective.evaluate(network.with_weights(leaf), stage).loss
        found = (
            torch.autograd.grad(loss, leaf, allow_unused=True)[0] if loss.requires_grad else None
        )
        if found is not None:
            return np.nan_to_num(found[: encoding.space.size].double().cpu().numpy())
    return np.zeros(encoding.space.size)
