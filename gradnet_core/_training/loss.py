"""The loss of a run and its gradient: one exact evaluation, or the mean over a step's samples."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor

from gradnet_core._composite.lagrangian import Composite
from gradnet_core._context import tensors_like
from gradnet_core._errors import InputError
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._seeding import drawing
from gradnet_core._training.lockstep import batched, copied_rows
from gradnet_core._training.parameters import JointEncoding
from gradnet_core._training.randomness import common_seed, loss_seed, noise_draws
from gradnet_core._training.settings import Smoothing, Training

_CHUNK_NUMBERS = 1 << 17  # weights in one call on a CPU: larger chunks fall out of its cache
_CHUNK_NUMBERS_GPU = 1 << 24
_PENALTY_FLOOR = 1e-8  # keeps the square root's slope finite at zero

Exact = tuple[Network, Evaluation, float, Tensor | None]


@dataclass(frozen=True)
class Loss:
    """A sample is one perturbation of the parameters, one draw of a random objective, or both."""

    objective: Objective
    encoding: JointEncoding
    train: Training
    smoothing: Smoothing

    @property
    def sampled(self) -> bool:
        """Whether a step descends the mean of a batch of samples."""
        return self.smoothing.radius > 0 or self.objective._random

    def exact(self, params: Tensor, step: int, stage: int, gradient: bool) -> Exact:
        """The network itself, its evaluation, its loss with any penalty, and the gradient."""
        if shared := batched(Loss.exact_rows, stage, (self, params, stage)):
            return shared
        leaf = params.detach().requires_grad_()
        network = self.encoding.network(leaf)
        with self._draw(step, self.smoothing.batch_size):
            found = self.objective.evaluate(network, stage)
        loss = found.loss + self._penalty(network) if self.train.sparsity else found.loss
        slope = self._gradient(loss, leaf) if gradient else None
        return network, found, float(loss.detach()), slope

    @staticmethod
    def exact_rows(requests: list[tuple["Loss", Tensor, int]]) -> list[Exact]:
        """`exact` for restarts in lockstep, as one batch."""
        first, _, stage = requests[0]
        leaf = torch.stack([params for _, params, _ in requests]).detach().requires_grad_()
        batch = first.encoding.network(leaf)
        found = first.objective._evaluate_rows(batch, stage)
        gradients = first._gradient(found.loss.sum(), leaf)
        metrics = {name: torch.as_tensor(own).tolist() for name, own in found.metrics.items()}
        flats, slopes = map(copied_rows, (batch._flat().detach(), gradients))
        columns = flats, found.value.detach(), found.loss.tolist(), slopes
        return [
            (
                batch._from_flat(flat),
                Evaluation(value, value, metrics={name: own[row] for name, own in metrics.items()}),
                loss,
                slope,
            )
            for row, (flat, value, loss, slope) in enumerate(zip(*columns, strict=True))
        ]

    def prepare(self, params: Tensor, step: int, stage: int) -> None:
        """Tell an objective with multipliers that a stage begins here."""
        if isinstance(self.objective, Composite):
            leaf = params.detach().requires_grad_()
            with self._draw(step, self.smoothing.batch_size):
                self.objective.prepare(self.encoding.network(leaf), stage, leaf)

    def total(self, params: Tensor, step: int, stage: int, samples: range) -> Tensor:
        """These samples' part of the mean gradient, followed by those of the loss and the value."""
        total = params.new_zeros(len(params) + 2)
        if not self.smoothing.radius:
            return self._total_of_draws(params, step, stage, samples) if samples else total
        for chunk in self._chunks(params, samples):
            leaf = params.detach().requires_grad_()
            noisy = self._perturbed(leaf, step, chunk)
            network = self.encoding.network(noisy if self._vectorised else noisy[0])
            with self._draw(step, chunk.start):
                found = self.objective.evaluate(network, stage)
            loss = (found.loss + self._penalty(network)).sum()
            total[:-2] += self._gradient(loss, leaf)
            total[-2] += loss.detach()
            total[-1] += found.value.detach().sum()
        return total / self.smoothing.batch_size

    def values(self, network: Network, series: int, draws: range) -> Tensor:
        """A random objective's value at each of these common draws."""
        values = network.weights.new_zeros(len(draws), dtype=torch.float64)
        for place, draw in enumerate(draws):
            with drawing(common_seed(series, draw), network.weights.device):
                values[place] = self.objective.value(network).detach()
        return values

    def _total_of_draws(self, params: Tensor, step: int, stage: int, samples: range) -> Tensor:
        """Without noise, all draws are of one network, which is made and differentiated once."""
        leaf = params.detach().requires_grad_()
        network = self.encoding.network(leaf)
        flat = network._flat()
        slopes, sums = torch.zeros_like(flat), params.new_zeros(2)
        for sample in samples:
            own = flat.detach().requires_grad_()
            drawn = network._from_flat(own)
            with self._draw(step, sample):
                found = self.objective.evaluate(drawn, stage)
            loss = found.loss + self._penalty(drawn)
            # A draw, such as one in which nothing fails, may give a constant.
            slopes += self._gradient(loss, own) if loss.requires_grad else 0
            sums += torch.stack([loss, found.value]).detach()
        gradient = torch.autograd.grad(flat, leaf, slopes)[0]
        return torch.cat([gradient, sums]) / self.smoothing.batch_size

    @property
    def _vectorised(self) -> bool:
        return self.objective.batched and not self.objective._random

    def _chunks(self, params: Tensor, samples: range) -> Iterator[range]:
        numbers = _CHUNK_NUMBERS if params.is_cpu else _CHUNK_NUMBERS_GPU
        size = self.smoothing.chunk or max(1, numbers // len(self.encoding.space.graph.weights))
        size = size if self._vectorised else 1
        return (samples[first : first + size] for first in range(0, len(samples), size))

    def _draw(self, step: int, sample: int) -> AbstractContextManager[None]:
        if not self.objective._random:
            return nullcontext()
        return drawing(loss_seed(self.train.seed, step, sample), self.encoding.like.device)

    def _perturbed(self, params: Tensor, step: int, samples: range) -> Tensor:
        draws = torch.from_numpy(noise_draws(self.train.seed, step, samples, len(params)))
        radius = self.smoothing.radius_at(step, self.train.steps)
        if self.smoothing.kind == "gaussian":
            noise = torch.special.ndtri(draws.to(params.device).clamp_(min=2.0**-54)).mul_(radius)
        else:
            noise = draws.to(params.device).mul_(2 * radius).sub_(radius)
        noise = noise.to(params.dtype)
        if self.smoothing.kind == "multiplicative":
            return self.encoding.multiplied(params, noise)
        noisy: Tensor = params + noise
        return noisy

    def _penalty(self, network: Network) -> Tensor | float:
        """The mean of √|Δ|: an ℓ₁ penalty would be constant under an ℓ₁ budget."""
        if not self.train.sparsity:
            return 0.0
        space = self.encoding.space
        change = network.weights[..., : space.size] - self.encoding.edges.tensor(space.base)
        return self.train.sparsity * (change.abs() / space.unit + _PENALTY_FLOOR).sqrt().mean(-1)

    def _gradient(self, loss: Tensor, leaf: Tensor) -> Tensor:
        gradient = None
        if loss.requires_grad:
            with tensors_like(leaf):  # a checkpointed loss runs the user's code again
                gradient = torch.autograd.grad(loss, leaf, allow_unused=True)[0]
        if gradient is not None:
            return gradient
        if not loss.isfinite():
            return torch.full_like(leaf, torch.nan)
        raise no_gradient(self.objective)


def no_gradient(objective: Objective) -> InputError:
    """The error for a loss that does not depend on the network, as far as torch can tell."""
    return InputError(
        f"the loss {objective.name!r} has no gradient with respect to the weights. Compute it from "
        "the network with torch operations, without .detach(), .item(), NumPy or comparisons.",
        getattr(objective, "key", "objective.python"),
    )
