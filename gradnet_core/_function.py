"""A user's plain function as an objective."""

import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._seeding import seeded

_KEY = "objective.python"


class FunctionObjective(Objective):
    """Minimises `function(network)`: a scalar, `(scalar, metrics)`, or a dict with a "loss".

    A batch goes to the function whole, or through `torch.vmap`, only if a trial shows that this
    gives what separate calls give. Otherwise the samples go one by one.
    """

    batched = True

    def __init__(self, function: Callable[[Network], Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        self.dtype = torch.float64
        self.seed = 0  # of the function's own random numbers at this step; `value` always takes 0
        self._batch_call: Callable[[Network], Tensor] | None = None

    def value(self, network: Network) -> Tensor:
        return self._single(network)[0]

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        if network.weights.ndim == 1:
            loss, metrics = self._single(network, self.seed)
            return Evaluation(loss, loss, metrics=metrics)
        self._batch_call = self._batch_call or self._choose_batch_call(network)
        losses = self._batch_call(network)
        return Evaluation(losses, losses)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        # A short memory: a steep loss's first gradients would otherwise stifle all later steps.
        return {"train": {"optimizer_options": {"betas": [0.9, 0.95]}, "schedule": "cosine"}}

    def metrics(self, network: Network) -> dict[str, float]:
        return self._single(network)[1]

    def _call(self, network: Network, seed: int) -> tuple[Any, Any]:
        network = network.with_weights(network.weights.to(self.dtype))
        with _tensors_like(network.weights), seeded(seed, network.weights.device):
            returned = self.function(network)
        if isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping):
            return returned
        if isinstance(returned, Mapping) and "loss" in returned:
            return returned["loss"], {name: v for name, v in returned.items() if name != "loss"}
        return returned, {}

    def _single(self, network: Network, seed: int = 0) -> tuple[Tensor, dict[str, float]]:
        try:
            loss, metrics = self._call(network, seed)
        except RuntimeError as error:
            if "Can't call numpy() on Tensor that requires grad" not in str(error):
                raise
            line = traceback.extract_tb(error.__traceback__)[-1]
            raise self._refusal(
                f"leaves torch for NumPy ({line.filename}, line {line.lineno}), so it has no "
                "gradient. Compute it with torch operations."
            ) from None
        if not isinstance(loss, Tensor):
            raise self._refusal(
                f"returned a {type(loss).__name__}, which has no gradient. Return a scalar tensor "
                "computed from the network with torch operations, or (that tensor, {metrics})."
            )
        if loss.numel() != 1 or loss.is_complex():
            raise self._refusal(
                f"returned a {loss.dtype} tensor of shape {tuple(loss.shape)}, not a real scalar. "
                "Reduce it, for instance with .sum(), .mean() or .abs()."
            )
        return loss.reshape(()), {str(name): self._number(name, v) for name, v in metrics.items()}

    def _number(self, name: object, value: Any) -> float:
        try:
            return float(value.detach() if isinstance(value, Tensor) else value)
        except (TypeError, ValueError, RuntimeError):
            raise self._refusal(
                f"returned a metric {name!r} that is not one number. Reduce it to a scalar."
            ) from None

    def _refusal(self, what: str) -> InputError:
        return InputError(f"the loss {self.name!r} {what}", _KEY)

    def _whole(self, batch: Network) -> Tensor:
        losses: Tensor = self._call(batch, self.seed)[0].reshape(batch.weights.shape[:-1])
        return losses

    def _mapped(self, batch: Network) -> Tensor:
        def one(weights: Tensor) -> Tensor:
            return self._whole(batch.with_weights(weights))

        losses: Tensor = torch.vmap(one)(batch.weights)
        return losses

    def _one_by_one(self, batch: Network) -> Tensor:
        return torch.stack(
            [self._single(batch.with_weights(weights), self.seed)[0] for weights in batch.weights]
        )

    def _choose_batch_call(self, batch: Network) -> Callable[[Network], Tensor]:
        first = batch.weights[0].detach()
        # A count unlike N and E, so that a mix-up of dimensions cannot pass by broadcasting.
        count = next(k for k in (3, 5, 7) if k not in (batch.num_nodes, len(first)))
        pattern = torch.arange(count * len(first), device=first.device).reshape(count, -1)
        trial = (first * (1 + 0.1 * pattern.to(first.dtype).sin())).requires_grad_()

        def outcome(call: Callable[[Network], Tensor]) -> list[Tensor]:
            losses = call(batch.with_weights(trial))
            return [losses.detach(), *torch.autograd.grad(losses.sum(), trial)]

        tolerance = 1000 * torch.finfo(first.dtype).eps
        for call in (self._whole, self._mapped):
            try:
                with warnings.catch_warnings(action="ignore"):
                    pairs = zip(outcome(call), outcome(self._one_by_one), strict=True)
            except Exception:  # any failure means only that this way does not suit the function
                continue
            if all((got - want).abs().max() <= tolerance * want.abs().max() for got, want in pairs):
                return call
        return self._one_by_one


@contextmanager
def _tensors_like(weights: Tensor) -> Iterator[None]:
    """Make `torch.ones(n)` and the like match the network, so that a loss need not say so."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(weights.dtype)
    try:
        with nullcontext() if weights.is_cpu else weights.device:
            yield
    finally:
        torch.set_default_dtype(previous)
