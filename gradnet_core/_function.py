"""A user's plain function as an objective."""

import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from gradnet_core._context import tensors_like
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError, Note
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._seeding import current_draw, seeded

_GROUP, _MOST_NODES = 16, 400


@contextmanager
def _without_notes() -> Iterator[None]:
    """Fail at a note under vmap, such as that a solve cannot be compiled there."""
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", Note)
        yield


class FunctionObjective(Objective):
    """Minimises `function(network)`: a scalar, `(scalar, metrics)`, or a dict with a "loss".

    A batch goes to the function whole, or through `torch.vmap`, only if a trial shows that this
    gives what separate calls give. Otherwise the samples go one by one.
    """

    batched = _stateless = True

    def __init__(self, function: Callable[[Network], Any], key: str = "objective.python") -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        self.dtype = torch.float64
        self.key = key  # of the problem, for errors
        self.group = 1  # draws of a random loss that one call averages
        self._batch_call: Callable[[Network], Tensor] | None = None

    def __call__(self, network: Network) -> Tensor:
        return self.evaluate(network, 0).value

    def __deepcopy__(self, memo: Any) -> "FunctionObjective":
        return self  # it remembers nothing of a space, and the user's function may be dear to copy

    def value(self, network: Network) -> Tensor:
        return self._single(network)[0]

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        if network.weights.ndim == 1:
            loss, metrics = self._single(network)
            return Evaluation(loss, loss, metrics=metrics)
        if self._random:
            self._batch_call = self._one_by_one
        self._load(network)
        self._batch_call = self._batch_call or self._choose_batch_call(network)
        losses = self._batch_call(network)
        return Evaluation(losses, losses)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        # A short memory: a steep loss's first gradients would otherwise stifle all later steps.
        return {"train": {"optimizer_options": {"betas": [0.9, 0.95]}, "schedule": "cosine"}}

    def metrics(self, network: Network) -> dict[str, float]:
        return self._single(network)[1]

    def _load(self, network: Network) -> None:
        """A function from a problem file imports it on first use, which must not be under vmap."""
        if hasattr(self.function, "load_on"):
            self.function.load_on(str(network.weights.device))

    def _call(self, network: Network) -> tuple[Any, Any]:
        network = network._from_flat(network._flat().to(self.dtype))
        with tensors_like(network.weights), seeded(current_draw(), network.weights.device):
            returned = self.function(network)
        if isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Mapping):
            return returned
        if isinstance(returned, Mapping) and "loss" in returned:
            return returned["loss"], {name: v for name, v in returned.items() if name != "loss"}
        return returned, {}

    def try_groups(self, network: Network) -> None:
        """Make several draws in each call from now on, if `torch.vmap` can.

        What does not depend on the draw, such as a factorisation, is then computed once.
        """
        if network.num_nodes > _MOST_NODES:
            return
        try:
            with _without_notes():
                losses = self._grouped(network, _GROUP)[0]
                torch.autograd.grad(losses.sum(), network.weights)
        except Exception:  # any failure means only that this way does not suit the function
            return
        self.group = _GROUP if losses.shape == (_GROUP,) and len(losses.unique()) > 1 else 1

    def _grouped(self, network: Network, count: int) -> tuple[Tensor, dict[str, Tensor]]:
        draw = torch.vmap(lambda _: self._tensors(network), randomness="different")
        drawn: tuple[Tensor, dict[str, Tensor]] = draw(network.weights.new_empty(count))
        return drawn

    def _evaluate_rows(self, batch: Network, stage: int) -> Evaluation:
        self._load(batch)
        rows = torch.vmap(lambda flat: self._tensors(batch._from_flat(flat)), randomness="same")
        with _without_notes():
            losses, metrics = rows(batch._flat())
        return Evaluation(losses, losses, metrics=metrics)  # type: ignore[arg-type]

    def _tensors(self, network: Network) -> tuple[Tensor, dict[str, Tensor]]:
        loss, metrics = self._call(network)
        return loss.reshape(()), {
            str(name): torch.as_tensor(value, dtype=torch.float64).reshape(())
            for name, value in metrics.items()
        }

    def _single(self, network: Network) -> tuple[Tensor, dict[str, float]]:
        if self.group > 1:
            self._load(network)
            losses, metrics = self._grouped(network, self.group)
            return losses.mean(), {str(k): self._number(k, v.mean()) for k, v in metrics.items()}
        try:
            loss, metrics = self._call(network)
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
        return InputError(f"the loss {self.name!r} {what}", self.key)

    def _whole(self, batch: Network) -> Tensor:
        losses: Tensor = self._call(batch)[0].reshape(batch.weights.shape[:-1])
        return losses

    def _mapped(self, batch: Network) -> Tensor:
        def one(flat: Tensor) -> Tensor:
            return self._whole(batch._from_flat(flat))

        losses: Tensor = torch.vmap(one)(batch._flat())
        return losses

    def _one_by_one(self, batch: Network) -> Tensor:
        return torch.stack([self._single(batch._from_flat(flat))[0] for flat in batch._flat()])

    def _choose_batch_call(self, batch: Network) -> Callable[[Network], Tensor]:
        first = batch._flat()[0].detach()
        # A count unlike N and E, so that a mix-up of dimensions cannot pass by broadcasting.
        count = next(k for k in (3, 5, 7) if k not in (batch.num_nodes, batch.edges.shape[1]))
        pattern = torch.arange(count * len(first), device=first.device).reshape(count, -1)
        trial = (first * (1 + 0.1 * pattern.to(first.dtype).sin())).requires_grad_()

        def outcome(call: Callable[[Network], Tensor]) -> list[Tensor]:
            losses = call(batch._from_flat(trial))
            return [losses.detach(), *torch.autograd.grad(losses.sum(), trial)]

        tolerance = 1000 * torch.finfo(first.dtype).eps
        for call in (self._whole, self._mapped):
            try:
                with warnings.catch_warnings(action="ignore"), torch.enable_grad():
                    pairs = zip(outcome(call), outcome(self._one_by_one), strict=True)
            except Exception:  # any failure means only that this way does not suit the function
                continue
            if all((got - want).abs().max() <= tolerance * want.abs().max() for got, want in pairs):
                return call
        return self._one_by_one
