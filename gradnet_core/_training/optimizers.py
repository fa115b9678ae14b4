"""Any torch optimiser and schedule, behind the one `step` that the loop calls."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import lr_scheduler

from gradnet_core._errors import InputError, suggestion
from gradnet_core._training.adam import Adam
from gradnet_core._training.lbfgs import Lbfgs, LbfgsOptions, Measure
from gradnet_core._training.settings import DECAYS, Training


class TorchOptimizer:
    """A torch optimiser with its schedule and gradient clipping."""

    def __init__(self, params: Tensor, train: Training) -> None:
        self._train = train
        self._params = params.detach().clone().requires_grad_()
        make = _find(train.optimizer, torch.optim, torch.optim.Optimizer, "train.optimizer")
        if train.optimizer == "adam" and train.schedule in DECAYS:
            make = Adam if Adam.takes(train.optimizer_options) else make
        self._optimizer = _build(
            make, [self._params], {"lr": train.lr, **train.optimizer_options}, "train.optimizer"
        )
        self._scheduler: Any = None
        if train.schedule not in DECAYS:
            make = _find(
                train.schedule, lr_scheduler, lr_scheduler.LRScheduler, "train.schedule", *DECAYS
            )
            self._scheduler = _build(
                make, self._optimizer, train.schedule_options, "train.schedule"
            )
        elif train.schedule_options:
            raise InputError(
                f"the schedule {train.schedule!r} takes no options. Remove them.",
                "train.schedule_options",
            )
        self._first_lr = self.lr
        self._steps = 0

    @property
    def lr(self) -> float:
        """The learning rate of the next step."""
        return float(self._optimizer.param_groups[0]["lr"])

    def step(self, params: Tensor, loss: float, gradient: Tensor, measure: Measure) -> Tensor:
        """The parameters after one step."""
        known = [(loss, gradient)]

        def closure() -> float:
            found, slope = known.pop() if known else measure(self._params.detach().clone())
            self._params.grad = slope.clone()
            if self._train.clip:
                torch.nn.utils.clip_grad_norm_(self._params, self._train.clip)
            return found

        self._params.data.copy_(params)
        self._optimizer.step(closure)
        self._steps += 1
        if isinstance(self._scheduler, lr_scheduler.ReduceLROnPlateau):
            self._scheduler.step(loss)
        elif self._scheduler:
            self._scheduler.step()
        else:
            decay = DECAYS[str(self._train.schedule)](self._steps / self._train.steps)
            self._optimizer.param_groups[0]["lr"] = self._first_lr * decay
        return self._params.detach().clone()

    def state_dict(self) -> dict[str, Any]:
        schedule = self._scheduler.state_dict() if self._scheduler else None
        return {
            "optimizer": self._optimizer.state_dict(),
            "schedule": schedule,
            "steps": self._steps,
            "first_lr": self._first_lr,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._optimizer.load_state_dict(state["optimizer"])
        if self._scheduler:
            self._scheduler.load_state_dict(state["schedule"])
        self._steps = state["steps"]
        # The settings may have changed since, as in population-based training.
        group, options = self._optimizer.param_groups[0], self._train.optimizer_options
        ratio = self._first_lr / state.get("first_lr", self._first_lr)
        group.update({key: value for key, value in options.items() if key in group and key != "lr"})
        group["lr"] *= ratio
        if hasattr(self._scheduler, "base_lrs"):
            self._scheduler.base_lrs = [lr * ratio for lr in self._scheduler.base_lrs]


def make_optimizer(params: Tensor, train: Training) -> Lbfgs | TorchOptimizer:
    """The optimiser that the settings name."""
    if train.line_search:
        return Lbfgs(params, LbfgsOptions(**train.optimizer_options))
    return TorchOptimizer(params, train)


def _find(choice: Any, module: Any, base: type, key: str, *others: str) -> Any:
    if callable(choice):
        return choice
    classes = {
        name.lower(): cls
        for name, cls in vars(module).items()
        if isinstance(cls, type) and issubclass(cls, base) and cls is not base and name[0] != "_"
    }
    if choice.lower() not in classes:
        raise InputError(f"{choice!r} is unknown. {suggestion(choice, [*others, *classes])}", key)
    return classes[choice.lower()]


def _build(make: Any, first: Any, options: Mapping[str, Any], key: str) -> Any:
    try:
        return make(first, **options)
    except Exception as error:  # torch checks few of its arguments, and fails in all ways
        raise InputError(
            f"torch refuses these settings: {error}. Correct {key}_options.", key
        ) from None
