"""A solve in torch, on any device. It waits for the device once a step, and never for a stage."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics.control import (
    give_outputs,
    spectral_radius,
    stage_time,
    tempered,
    unstable_growth,
)
from gradnet_core._dynamics.recompute import checkpointed
from gradnet_core._dynamics.stepping import Chunk, Run, SolveSpec, probe

Field = Callable[[float, Tensor], Tensor]
"""A function of the time and a real state."""


class TorchRun(Run):
    """`control.Steps` by torch operations, which autograd follows."""

    def __init__(self, spec: SolveSpec, f: Field, g: Field | None, start: Tensor) -> None:
        self.spec, self.f, self.g, self.control = spec, f, g, spec.control()
        self.marks, self.levels = self.control.marks, self.control.levels
        self.state = self.new = start
        self.outputs = [start]
        self.rates: list[Tensor] = [start] * (spec.method.stages + 2)
        self.weights = spec.method.weights.tolist()
        self.atol = self._like_state(spec.atol).clamp(min=torch.finfo(start.dtype).tiny)
        self.direction = torch.zeros_like(start)

    def draw(self, first: int, count: int) -> None:
        if noise := self.spec.noise:
            rows = torch.from_numpy(noise.rows(first, count))
            self.normals = rows.to(self.state).reshape(count, *self.state.shape)

    def advance(self, most: int) -> int:
        with np.errstate(all="ignore"):
            return int(self.control.advance(self, most))

    def current(self) -> Tensor:
        return self.state.detach()

    def radius(self) -> float:
        return spectral_radius(self, self.control.time)

    def begin(self, t: float, end: float, index: int) -> None:
        now = stage_time(t, end, 0.0, self.spec.rounding)
        self.rates[-1], self.rates[1] = self.rates[1], self.f(now, self.state)
        if self.g:
            self.rates[0] = self.g(now, self.state) * (
                self.normals[index] / math.sqrt(abs(end - t))
            )

    def attempt(self, t: float, end: float, level: int) -> None:
        method, first, h = self.spec.method, 0 if self.g else 1, float(end - t)
        if len(method.reaches):
            now = before = torch.zeros_like(self.state)
            rows = method.recurrence[method.starts[level] : method.starts[level + 1]].tolist()
            for j, (mu, nu, a, g, share) in enumerate(rows):
                rate = self._rate(t, end, share, self.state + now) if j else self.rates[1]
                terms = (before, rate, self.rates[1])
                now, before = _combined(mu * now, 1.0, (nu, h * a, h * g), terms), now
            self.new, self.rates[0] = self.state + now, now.detach() / h
            return
        for j, row in enumerate(self.weights[1:], 1):
            self.new = _combined(self.state, h, row[first : j + 1], self.rates[first : j + 1])
            if j < method.stages:
                self.rates[j + 1] = self._rate(t, end, row[0], self.new)

    def error(self, t: float, end: float) -> float:
        spec = self.spec
        self.rates[-1] = self._rate(t, end, 1.0, self.new)
        with torch.no_grad():
            sizes, squares = self.state.abs(), []
            atol = self.atol + spec.least * sizes.mean()
            scale = torch.add(atol, torch.maximum(sizes, self.new.abs()), alpha=spec.rtol)
            for row in spec.method.errors.tolist():
                error = _combined(0 * self.new, float(end - t), row, self.rates)
                squares.append((error / scale).square().mean())
            return tempered(*[*torch.stack(squares).tolist(), 0.0][:2])

    @torch.no_grad()
    def growth(self, step: float) -> float:
        rate, before = self.rates[1], self.rates[-1]
        rows = torch.stack([self.state, self.state - self.new, rate - before, rate, before])
        rows = rows.reshape(5, -1) if rows.is_mps else rows.reshape(5, -1).double()
        p = (rows @ rows.T).tolist()
        return unstable_growth(step, p[0][0], p[1][1], p[2][2], p[1][2], p[3][3], p[4][4])

    @torch.no_grad()
    def stretch(self, t: float, fresh: int) -> float:
        if fresh:
            self.direction = self.direction + 0.1 * self._like_state(probe(self.state.numel()))
            self.unmoved = self.f(t, self.state)
        shift = (1e-7 if self.state.dtype == torch.float64 else 1e-3) * (
            self.state.norm().item() or 1
        )
        change = (
            self.f(t, self.state + shift / self.direction.norm() * self.direction) - self.unmoved
        )
        if 0 < (length := change.norm().item()) < 1e300:
            self.direction = change / length
        return float(length / shift)

    def output(self, index: int, share: float, step: float) -> None:
        if share == 1:
            self.outputs.append(self.new)
            return
        within = self.spec.method.within
        weights = (share ** np.arange(1, len(within) + 1) @ within).tolist()
        self.outputs.append(_combined(self.state, float(step), weights, self.rates))

    def accept(self, index: int) -> None:
        self.state, self.new = self.new, self.state
        if self.spec.method.order:
            self.rates[1] = self.rates[-1]

    def _rate(self, t: float, end: float, share: float, state: Tensor) -> Tensor:
        return self.f(stage_time(t, end, share, self.spec.rounding), state)

    def _like_state(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self.state).reshape(self.state.shape)


def replayed(
    spec: SolveSpec, f: Field, g: Field | None, start: Tensor, chunks: list[Chunk], thrifty: bool
) -> Tensor:
    """The outputs from steps already chosen. If `thrifty`, autograd keeps only checkpoints."""
    times = np.append(spec.times, np.nan)

    def piece(chunk: Chunk, filled: int, state: Tensor) -> list[Tensor]:
        run = TorchRun(spec, f, g, state)
        run.draw(chunk.first, len(chunk.levels))
        for k, (t, end) in enumerate(pairwise(chunk.marks.tolist())):
            run.begin(t, end, k)
            run.attempt(t, end, chunk.levels[k])
            if (times[filled] - t) / (end - t) < 1:
                run.rates[-1] = run._rate(t, end, 1.0, run.new)
            filled = give_outputs(run, times, filled, t, end)
            run.accept(k)
        return [*run.outputs[1:], run.state]

    outputs, state = [start], start
    length = math.isqrt(sum(len(chunk.levels) for chunk in chunks))
    for chunk in chunks:
        for k in range(0, len(chunk.levels), length):
            part = Chunk(
                chunk.first + k, chunk.marks[k : k + length + 1], chunk.levels[k:][:length]
            )
            work = partial(piece, part, len(outputs), state)
            *found, state = checkpointed(work) if thrifty else work()
            outputs += found
    return torch.stack(outputs)


def _combined(start: Tensor, h: float, weights: Sequence[float], rows: Sequence[Tensor]) -> Tensor:
    for weight, row in zip(weights, rows, strict=True):
        if weight:
            start = torch.add(start, row, alpha=h * weight)
    return start
