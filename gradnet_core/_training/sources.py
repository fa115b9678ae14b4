"""The work of a step that shards can share: samples, a random loss's draws, and failure cases.

The process that runs the loop sends every shard the same request, a vector of numbers, and each
answers with its share. Without shards, the one process answers itself.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._composite.lagrangian import Composite
from gradnet_core._composite.scenarios import Scenarios
from gradnet_core._convex import Tangent
from gradnet_core._deadline import out_of_time
from gradnet_core._dynamics.finer import compile_at_once
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._training.loss import Loss
from gradnet_core._training.parameters import Design

_MEAN, _DRAWS, _CASES, _CASE_SLOPES = range(4)
_HEADER = 4  # the kind of request, and three whole numbers
_DRAWS_AT_ONCE = 64

Exchange = Callable[[Tensor], Tensor]
"""Hands a request to every shard, and returns their `Batch.share`s as rows, in order of rank."""


class Batch:
    """Both sides of the exchange, for one pass over one space."""

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self.objective, self.encoding = loss.objective, loss.encoding
        self.train, self.smoothing = loss.train, loss.smoothing
        self._exchange: Exchange | None = None
        self._failing = [part for part in self.objective._parts() if isinstance(part, Scenarios)]
        self._graphs: dict[int, tuple[Tensor, Tangent]] = {}  # of this shard's latest cases
        cases = max((len(part.cases) for part in self._failing), default=0)
        flat = len(self._template._flat()) if cases or self.objective._random else 0
        self.request_size = _HEADER + max(
            self.encoding.size + len(self._numbers()), flat, 2 * cases
        )
        draws = _DRAWS_AT_ONCE if self.objective._random else 0
        self.reply_size = max(self.encoding.size + 2, flat, 3 * cases, draws)

    @cached_property
    def _template(self) -> Network:
        space = self.encoding.space
        return Design(space.graph.weights).network(space, self.encoding.like.device)

    def connect(self, exchange: Exchange) -> None:
        """Have shards help from now on: with the samples if there are any, or else the cases."""
        self._exchange = exchange
        for index, part in enumerate([] if self.loss.sampled else self._failing):
            part.shared = partial(self._shared_cases, index)

    def mean(self, params: Tensor, step: int, stage: int) -> tuple[float, Tensor, float]:
        """The mean loss of a step's samples, its gradient, and their mean value."""
        if self._exchange:
            body = torch.cat([params.double(), params.double().new_tensor(self._numbers())])
            total = self._ask([_MEAN, step, stage], body)[: len(params) + 2]
        else:
            total = self.loss.total(params, step, stage, range(self.smoothing.batch_size))
        return float(total[-2]), total[:-2].to(params), float(total[-1])

    def draws(self, network: Network, series: int, count: int) -> Array:
        """A random objective's values at the first common draws: fewer, when time is up."""
        found: list[Tensor] = []
        for first in range(0, count, _DRAWS_AT_ONCE):
            size = min(_DRAWS_AT_ONCE, count - first)
            found.append(self._ask([_DRAWS, series, first, size], network._flat().detach())[:size])
            if out_of_time():
                break
        return torch.cat(found).cpu().numpy()

    def share(self, request: Tensor, rank: int, size: int) -> Tensor:
        """One shard's part of the answer to a request. Both are float64 vectors, on any device."""
        with compile_at_once() if rank else nullcontext():  # rank 0 is within a solve, which does
            return self._share(request, rank, size)

    def _share(self, request: Tensor, rank: int, size: int) -> Tensor:
        kind, *numbers = map(int, request[:_HEADER].tolist())
        like, body = self.encoding.like, request[_HEADER:].to(self.encoding.like.device)
        reply = body.new_zeros(self.reply_size)

        def mine(count: int) -> range:
            return range(count * rank // size, count * (rank + 1) // size)

        if kind == _MEAN:
            params, rest = body[: self.encoding.size].to(like), body[self.encoding.size :]
            if isinstance(self.objective, Composite):
                self.objective.numbers = rest[: len(self.objective.numbers)].cpu().numpy().copy()
            samples = mine(self.smoothing.batch_size)
            reply[: len(params) + 2] = self.loss.total(params, numbers[0], numbers[1], samples)
        elif kind == _DRAWS:
            series, first, own = numbers[0], numbers[1], mine(numbers[2])
            draws = range(first + own.start, first + own.stop)
            reply[own.start : own.stop] = self.loss.values(self._network(body), series, draws)
        elif own := mine(count := len(self._failing[numbers[0]].cases)):
            with torch.enable_grad():
                if kind == _CASES:
                    rows = reply[: 3 * count].view(3, count)
                    index, stage = numbers[:2]
                    rows[:, own.start : own.stop] = self._cases(index, stage, body.to(like), own)
                else:
                    mix = body[: 2 * count].view(2, count)[:, own.start : own.stop]
                    slopes = self._case_slopes(numbers[0], mix.to(like))
                    reply[: len(slopes)] = slopes
        return reply

    def _numbers(self) -> Array:
        return self.objective.numbers if isinstance(self.objective, Composite) else np.zeros(0)

    def _ask(self, header: Sequence[int], body: Tensor) -> Tensor:
        request = body.new_zeros(self.request_size, dtype=torch.float64)
        request[: len(header)] = request.new_tensor(header)
        request[_HEADER : _HEADER + len(body)] = body
        shares = self._exchange(request).sum(0) if self._exchange else self.share(request, 0, 1)
        return shares.to(body.device)

    def _network(self, body: Tensor) -> Network:
        return self._template._from_flat(body[: len(self._template._flat())])

    def _shared_cases(self, index: int, network: Network, stage: int) -> Tangent:
        count = len(self._failing[index].cases)
        value, smooth, linear = _SharedCases.apply(network._flat(), self, index, stage, count)
        return Tangent(value.detach(), smooth, None if linear.isnan().any() else linear)

    def _cases(self, index: int, stage: int, body: Tensor, own: range) -> Tensor:
        leaf = self._network(body)._flat().clone().requires_grad_()
        found = self._failing[index].each(self._network(leaf), stage, own)
        self._graphs[index] = leaf, found
        linear = found.value * torch.nan if found.linear is None else found.linear
        return torch.stack([found.value, found.smooth, linear]).detach()

    def _case_slopes(self, index: int, mix: Tensor) -> Tensor:
        leaf, found = self._graphs[index]
        mixed = mix[0] @ found.smooth + (0 if found.linear is None else mix[1] @ found.linear)
        return torch.autograd.grad(mixed, leaf, retain_graph=True)[0]


class _SharedCases(torch.autograd.Function):
    """The shards keep their cases' graphs, and are asked for the gradient once it is wanted."""

    @staticmethod
    def forward(ctx: Any, flat: Tensor, batch: Batch, index: int, stage: int, count: int) -> Tensor:
        ctx.asked = batch, index, len(flat)
        return batch._ask([_CASES, index, stage], flat)[: 3 * count].view(3, count).to(flat)

    @staticmethod
    def backward(ctx: Any, mix: Tensor) -> tuple[Tensor, None, None, None, None]:
        batch, index, size = ctx.asked
        slopes = batch._ask([_CASE_SLOPES, index], mix[1:].flatten())[:size]
        return slopes.to(mix), None, None, None, None


Shard = Callable[[Batch], Exchange]
"""Has every shard make this batch too, and returns the way to ask them for their shares."""
