"""Sources of a loss and its gradient: one exact evaluation, or the mean over a noise batch."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from gradnet_core._design.encoding import Encoding
from gradnet_core._errors import InputError
from gradnet_core._function import FunctionObjective
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._training.randomness import loss_seed, noise_draws
from gradnet_core._training.settings import Smoothing, Training

_CHUNK_NUMBERS = 1 << 17  # weights in one call on a CPU: larger chunks fall out of its cache
_CHUNK_NUMBERS_GPU = 1 << 24
_PENALTY_FLOOR = 1e-8  # keeps the square root's slope finite at zero

Source = Callable[[Tensor, int, int], tuple[float, Tensor]]
"""(parameters, step, stage) → (mean loss, its gradient)."""


Exchange = Callable[[Tensor], Tensor]
"""Hands a request to every shard, and returns their `Batch.share`s as rows, in order of rank."""


@dataclass(frozen=True)
class Batch:
    """The loss of one run, without noise (`exact`) or averaged over a step's noise (a `Source`)."""

    objective: Objective
    encoding: Encoding
    train: Training
    smoothing: Smoothing

    @property
    def request_size(self) -> int:
        """How many numbers each request to the shards holds."""
        return self.encoding.space.size + 2

    @property
    def reply_size(self) -> int:
        """How many numbers each shard's share holds."""
        return self.encoding.space.size + 1

    def source(self, exchange: Exchange | None) -> Source:
        """The mean over a step's samples, computed here or by the shards behind `exchange`."""

        def mean(params: Tensor, step: int, stage: int) -> tuple[float, Tensor]:
            request = torch.cat([params.double(), params.double().new_tensor([step, stage])])
            total = exchange(request).sum(0) if exchange else self.share(request, 0, 1)
            return float(total[-1]), total[:-1].to(params)

        return mean

    def share(self, request: Tensor, rank: int, size: int) -> Tensor:
        """One shard's part of the answer to a request. Both are float64 vectors, on any device."""
        step, stage = map(int, request[-2:].tolist())
        count = self.smoothing.batch_size
        samples = range(count * rank // size, count * (rank + 1) // size)
        return self._sum(request[:-2].to(self.encoding.like), step, stage, samples).double()

    def _sum(self, params: Tensor, step: int, stage: int, samples: range) -> Tensor:
        """What these samples add to the mean: the gradient, followed by the loss."""
        self._seed_loss(step)
        total = params.new_zeros(len(params) + 1)
        numbers = _CHUNK_NUMBERS if params.is_cpu else _CHUNK_NUMBERS_GPU
        chunk = self.smoothing.chunk or max(1, numbers // len(self.encoding.space.graph.weights))
        chunk = chunk if self.objective.batched else 1
        for first in range(0, len(samples), chunk):
            leaf = params.detach().requires_grad_()
            noisy = self._perturbed(leaf, step, samples[first : first + chunk])
            network = self.encoding.network(noisy if self.objective.batched else noisy[0])
            loss = (self.objective.evaluate(network, stage).loss + self._penalty(network)).sum()
            total[:-1] += self._gradient(loss, leaf)
            total[-1] += loss.detach()
        return total / self.smoothing.batch_size

    def exact(
        self, params: Tensor, step: int, stage: int, gradient: bool
    ) -> tuple[Network, Evaluation, float, Tensor | None]:
        """The network itself, its evaluation, its loss with any penalty, and the gradient."""
        self._seed_loss(step)
        leaf = params.detach().requires_grad_()
        network = self.encoding.network(leaf)
        evaluation = self.objective.evaluate(network, stage)
        loss = evaluation.loss + self._penalty(network) if self.train.sparsity else evaluation.loss
        return (
            network,
            evaluation,
            float(loss.detach()),
            self._gradient(loss, leaf) if gradient else None,
        )

    def _seed_loss(self, step: int) -> None:
        if isinstance(self.objective, FunctionObjective):
            self.objective.seed = loss_seed(self.train.seed, step)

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
        change = network.weights[..., : space.size] - self.encoding.tensor(space.base)
        return self.train.sparsity * (change.abs() / space.unit + _PENALTY_FLOOR).sqrt().mean(-1)

    def _gradient(self, loss: Tensor, leaf: Tensor) -> Tensor:
        gradient = (
            torch.autograd.grad(loss, leaf, allow_unused=True)[0] if loss.requires_grad else None
        )
        if gradient is None:
            if not loss.isfinite():
                return torch.full_like(leaf, torch.nan)
            raise InputError(
                f"the loss {self.objective.name!r} has no gradient with respect to the "
                "weights. Compute it from "
                "the network with torch operations, without .detach(), .item(), NumPy or "
                "comparisons.",
                "objective.python",
            )
        return gradient


Shard = Callable[[Batch], Exchange]
"""Has every shard make this batch too, and returns the way to ask them for their shares."""
