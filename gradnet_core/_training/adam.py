"""Plain Adam (Kingma and Ba), with the steps and the saved state of `torch.optim.Adam`.

The first use of a torch optimiser imports torch's compiler, which takes a process as long as
importing torch did. This one also takes the steps of many restarts at once.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from gradnet_core._training.lockstep import batched


class Adam:
    """For one tensor of parameters."""

    def __init__(self, params: list[Tensor], lr: float, betas: Any = (0.9, 0.999)) -> None:
        (self._params,) = params
        self.param_groups = [{"lr": lr, "betas": betas, "eps": 1e-8, "weight_decay": 0}]
        self._moments, self._count = self._params.new_zeros((2, len(self._params))), 0

    @staticmethod
    def takes(options: Mapping[str, Any]) -> bool:
        """Whether these are right, and all that it knows. Torch's class judges any others."""
        betas = options.get("betas", (0.9, 0.999))
        pair = isinstance(betas, list | tuple) and len(betas) == 2
        shares = pair and all(isinstance(beta, float) and 0 <= beta < 1 for beta in betas)
        return shares and options.keys() <= {"betas"}

    def step(self, closure: Callable[[], float]) -> None:
        closure()
        self._count += 1
        if not batched(Adam._step_rows, (self._count, self.param_groups[0]["lr"]), self):
            self._update(self._params.data, self._params.grad, self._moments)

    @staticmethod
    def _step_rows(each: list["Adam"]) -> list[bool]:
        params = torch.stack([own._params.data for own in each])
        gradients = torch.stack([own._params.grad for own in each])  # type: ignore[misc]
        moments = torch.stack([own._moments for own in each])
        each[0]._update(params, gradients, moments)
        for own, row, pair in zip(each, params, moments, strict=True):
            own._params.data, own._moments = row, pair
        return [True] * len(each)

    def _update(self, params: Tensor, gradient: Any, moments: Tensor) -> None:
        group, (mean, square) = self.param_groups[0], moments.unbind(-2)
        first, second = group["betas"]
        mean.lerp_(gradient, 1 - first)
        square.mul_(second).addcmul_(gradient, gradient, value=1 - second)
        size = (square.sqrt() / math.sqrt(1 - second**self._count)).add_(group["eps"])
        params.addcdiv_(mean, size, value=-group["lr"] / (1 - first**self._count))

    def state_dict(self) -> dict[str, Any]:
        mean, square = (moment.clone() for moment in self._moments)
        own = {"step": torch.tensor(float(self._count)), "exp_avg": mean, "exp_avg_sq": square}
        return {"state": {0: own}, "param_groups": [{**self.param_groups[0], "params": [0]}]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.param_groups = [dict(state["param_groups"][0])]
        if own := state["state"].get(0):
            self._moments = torch.stack([own["exp_avg"], own["exp_avg_sq"]]).to(self._moments)
            self._count = int(own["step"])
