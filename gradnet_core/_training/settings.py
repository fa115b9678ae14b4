"""The settings of a run, and how an objective's defaults fill their gaps."""

import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from gradnet_core._validation import Count, NonNegative, Number, Positive, Settings, Whole

_DEFAULT_LR = 0.02
_OPTIMIZER_KEYS = ("lr", "optimizer_options", "schedule", "schedule_options")

DECAYS: dict[str, Callable[[float], float]] = {
    "constant": lambda done: 1.0,
    "linear": lambda done: 1 - done,
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "exponential": lambda done: 0.01**done,
}


class Training(Settings):
    """How to descend. What is not stated comes from the objective. See docs/problems.md."""

    section = "train"

    seed: Whole = 0
    init: Literal["uniform", "random", "mixed"] = "mixed"
    init_mix: Annotated[Number, Field(ge=0, le=1)] = 0.5
    init_scale: Positive | None = None
    parametrization: Literal["smooth", "square", "log"] = "smooth"
    renormalize: bool = True
    optimizer: str | Callable[..., Any] = "adam"
    optimizer_options: dict[str, Any] = Field(default_factory=dict)
    lr: Positive | None = None
    schedule: str | Callable[..., Any] = "constant"
    schedule_options: dict[str, Any] = Field(default_factory=dict)
    clip: Positive | None = None
    steps: Whole = 1000
    max_seconds: Positive | None = None
    tolerance: NonNegative = 1e-9
    patience: Count | None = None
    gap: NonNegative = 1e-4
    sparsity: NonNegative = 0.0
    prune_below: NonNegative = 0.0
    prune_to: Count | None = None
    finish: bool = True
    draws: Annotated[Count, Field(ge=2)] = 2000
    dtype: Literal["float32", "float64"] = "float64"
    device: str = "auto"

    @property
    def line_search(self) -> bool:
        """Whether the optimiser is the built-in L-BFGS, which chooses its own step lengths."""
        return isinstance(self.optimizer, str) and self.optimizer.lower() in ("lbfgs", "l-bfgs")

    def ignored(self) -> tuple[str, ...]:
        """The keys that have no effect with this optimiser."""
        return ("lr", "schedule", "schedule_options", "clip") if self.line_search else ()


class Smoothing(Settings):
    """The paper's noise smoothing: each step averages the loss over `batch_size` perturbations.

    `uniform` noise has ‖P − Pᵢ‖∞ ≤ radius. `gaussian` has that standard deviation.
    `multiplicative` scales each change by exp(u), with u uniform in ±radius. `anneal` lowers the
    radius over the run, and `chunk` limits the samples in one vectorised call.
    """

    section = "smoothing"

    radius: NonNegative = 0.0
    batch_size: Count = 32
    kind: Literal["uniform", "gaussian", "multiplicative"] = "uniform"
    anneal: Literal["constant", "linear", "cosine", "exponential"] = "constant"
    chunk: Count | None = None

    def radius_at(self, step: int, steps: int) -> float:
        """The radius at this step of a run."""
        return self.radius * DECAYS[self.anneal](min(step / max(steps, 1), 1.0))


def resolve(
    defaults: Mapping[str, Mapping[str, Any]],
    train: Mapping[str, Any],
    smoothing: Mapping[str, Any],
) -> tuple[Training, Smoothing]:
    """The stated settings over an objective's defaults. Resolving the result again changes nothing.

    Defaults that were tuned for one optimiser are not applied to another, and noise turns a
    default L-BFGS into Adam.
    """
    noise = Smoothing(**{**defaults.get("smoothing", {}), **smoothing})
    tuned = dict(defaults.get("train", {}))
    if train.get("finish") is False:
        tuned |= defaults.get("unfinished", {})
    usual = Training(**tuned)
    chosen = train.get(
        "optimizer", "adam" if noise.radius and usual.line_search else usual.optimizer
    )
    if str(chosen).lower() != usual.optimizer:
        tuned = {key: value for key, value in tuned.items() if key not in _OPTIMIZER_KEYS}
    merged = Training(**{**tuned, **train, "optimizer": chosen})
    filled = {
        "lr": merged.lr or (None if merged.line_search else _DEFAULT_LR),
        "patience": merged.patience or (10 if merged.line_search else 100),
    }
    return Training(**{**dict(merged), **filled}), noise
