"""Whether a problem's restarts are worth running as one batch, and may be."""

import torch
from torch.autograd.graph import saved_tensors_hooks

from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.finer import compile_at_once
from gradnet_core._objective import Objective
from gradnet_core._training.descent import make_batch
from gradnet_core._training.loss import Loss
from gradnet_core._training.optimize import chooses_edges
from gradnet_core._training.settings import Smoothing, Training

_SMALL, _SMALL_ON_GPU = 50_000, 2_000_000  # numbers that one evaluation keeps for its gradient


def suits_lockstep(
    space: DesignSpace, objective: Objective, train: Training, smoothing: Smoothing
) -> bool:
    """Whether a step is small, is no batch already, and gives in a batch what it gives alone."""
    apart = smoothing.radius or train.max_seconds or train.sparsity or chooses_edges(space)
    if apart or objective._random or not objective._stateless:
        return False
    try:
        return _passes_trial(make_batch(space, objective, train, smoothing).loss)
    except Exception:  # if it fails alone too, the run reports that
        return False


def _passes_trial(loss: Loss) -> bool:
    settings = (loss.train.model_copy(update={"init": "mixed", "seed": seed}) for seed in range(3))
    starts = [loss.encoding.start(train, None, {}) for train in settings]
    kept: list[int] = []
    counting = saved_tensors_hooks(lambda x: kept.append(x.numel()), torch.as_tensor)
    with compile_at_once() as fixed_steps:
        alone = [loss.exact(params, 0, 0, True) for params in starts]
        with counting:
            loss.exact(starts[0], 0, 0, False)
    if not starts[0].is_cpu:
        small = sum(kept) <= _SMALL_ON_GPU
    else:  # under vmap, a model would not be compiled
        small = sum(kept) <= _SMALL and not fixed_steps.used
    if not small:
        return False
    tolerance = 1000 * torch.finfo(starts[0].dtype).eps
    together = Loss.exact_rows([(loss, params, 0) for params in starts])
    return all(
        torch.dist(got, want) <= tolerance * want.norm()
        for one, other in zip(together, alone, strict=True)
        for got, want in ((one[1].value, other[1].value), (one[3], other[3]))
        if got is not None and want is not None
    )
