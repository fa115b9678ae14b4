"""A compiled solve or orbit, and its gradient, as operations of autograd."""

import inspect
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics import control, native_steps, vectors
from gradnet_core._dynamics.compiler.machine import Library, packed, passed
from gradnet_core._dynamics.compiler.program import Kernel
from gradnet_core._dynamics.compiler.translation import UNSET, Floats, translate
from gradnet_core._dynamics.methods import DEGREE
from gradnet_core._dynamics.native_steps import Function, NativeSteps
from gradnet_core._dynamics.stepping import Chunk, Run, SolveSpec, probe
from gradnet_core._dynamics.torch_run import replayed

_TAPED_NUMBERS = 1 << 22  # a longer tape would take longer to write than its steps to repeat
_ENTRIES = {
    "Control.advance": (int, Any, Any, int),
    "spectral_radius": (float, Any, float),
    "NativeSteps.replay": (None, Any, Floats, Floats, int),
    "NativeSteps.retrace": (int, Any, Floats, Floats, int, Floats, int),
    "orbit": (None, Any, Floats, int, int, int),
    "retrace_orbit": (None, Any, Floats, int, int, int, Floats, Floats),
}


@cache
def _integrator() -> tuple[Library, dict[str, Any]]:
    modules = (control, vectors, native_steps)
    names = {name: value for module in modules for name, value in vars(module).items()}
    sources = map(inspect.getsource, modules)
    library = Library(translate(sources, _ENTRIES, {**names, "Steps": "NativeSteps"}))
    return library, {name: library.function(name, *kinds) for name, kinds in _ENTRIES.items()}


def _call(name: str, *arguments: Any) -> Any:
    return _integrator()[1][name](*map(passed, arguments))


def _function(kernel: Kernel, stages: int = 1) -> Any:
    """With room for this many stages' work."""
    rooms = np.empty(stages * kernel.work), np.empty(kernel.work)
    forward = kernel.program.forward.address("forward")
    return packed(Function(forward, forward, kernel.table(), *rooms, kernel.work))  # type: ignore[arg-type]


def _turn_back(function: Any, kernel: Kernel) -> list[Tensor | None]:
    """Let a function go backwards. Returns the slopes by its inputs, to which it will add."""
    slopes = kernel.new_slopes()
    function.source.table[:] = kernel.table(slopes)
    function.backward = kernel.program.backward.address("backward")
    return slopes


class NativeRun(Run):
    """`Run` on the compiled steps. If `recording`, it keeps what the way back needs.

    That is the first state of each chunk, and every state of the last few.
    """

    def __init__(
        self, spec: SolveSpec, kernels: Sequence[Kernel], start: Tensor, recording: bool = False
    ) -> None:
        method, n, s = spec.method, start.numel(), spec.method.stages
        self.spec, self.kernels, self.recording = spec, kernels, recording
        self.like = start.detach()
        progress = spec.control()
        self.control, self.times = packed(progress), progress.times
        self.marks, self.levels = progress.marks, progress.levels
        self.functions = [*map(_function, kernels, (s + 1, 1))]
        self.ends, self.outputs = np.empty((2, n)), np.empty((len(spec.times), n))
        self.ends[0] = self.outputs[0] = self.like.reshape(-1).numpy()
        self.tape: tuple[Floats, Floats] | None = None
        self.checkpoints: list[Floats] = []
        self.records: deque[tuple[Floats, Any]] = deque(maxlen=spec.recorded_chunks)
        stiff = len(method.reaches) > 0
        inner = np.diff(method.starts).max() if stiff and recording else max(3, s)
        self.steps = packed(
            NativeSteps(
                n=n,
                f=self.functions[0],
                g=self.functions[-1],
                noisy=len(kernels) - 1,
                stages=s,
                weights=method.weights,
                transposed=method.transposed,
                errors=method.errors,
                error_count=len(method.errors),
                within=method.within,
                recurrence=method.recurrence,
                starts=method.starts,
                stiff=stiff,
                rounding=spec.rounding,
                rtol=spec.rtol,
                atol=spec.atol,
                least=spec.least,
                state=self.ends[0],
                new=self.ends[1],
                rates=np.empty((s + 2, n)),
                inner=np.empty((inner, n)),
                scratch=np.empty(n),
                zeros=np.zeros(n),
                mixed=np.empty(s + 2),
                direction=np.zeros(n),
                outputs=self.outputs,
                recording=recording,
                probe=probe(n) if stiff else UNSET,
            )
        )

    def draw(self, first: int, count: int) -> None:
        self.normals = self.spec.noise.rows(first, count) if self.spec.noise else None

    def advance(self, most: int) -> int:
        if self.recording:
            self.checkpoints.append(self._state().copy())
            self.records.append((self._record(self.checkpoints[-1], most), self.normals))
        first = self.recording and len(self.checkpoints) == 1
        self._use(self._new_tape(most) if first else None, 0)
        self.steps.normals = passed(self.normals)
        return int(_call("Control.advance", self.control, self.steps, most))

    def current(self) -> Tensor:
        return self.like.new_tensor(self._state()).reshape(self.like.shape)

    def radius(self) -> float:
        direction = probe(self.like.numel())
        self.steps.probe = passed(direction)
        return float(_call("spectral_radius", self.steps, self.control.time))

    def retrace(self, chunks: list[Chunk], given: Floats) -> list[Tensor | None]:
        """From the outputs' slopes, those by the start and by the kernels' inputs."""
        slopes = [*map(_turn_back, self.functions, self.kernels)]
        s, last = self.spec.method.stages, len(given) - 1
        rows = np.zeros((s + 2 + DEGREE, self.like.numel()))
        self.steps.slopes, self.steps.outputs = passed(rows), passed(given)
        for chunk, first in zip(reversed(chunks), reversed(self.checkpoints), strict=True):
            steps, held = (self.steps, chunk.marks, chunk.levels, len(chunk.levels)), self.records
            if kept := bool(held):
                record, self.normals = held.pop()
            else:
                record = self._record(first, len(chunk.levels))
                self.draw(chunk.first, len(chunk.levels))
            self.steps.record, self.steps.normals = passed(record), passed(self.normals)
            self._use(self.tape if kept and not chunk.first else None, len(chunk.levels))
            if not kept:
                _call("NativeSteps.replay", *steps)
            last = _call("NativeSteps.retrace", *steps, self.times, last)
        self.tape = None
        by_start = torch.from_numpy(rows[s].reshape(given[0].shape) + given[:1]).squeeze(0)
        return [by_start, *(each for own in slopes for each in own)]

    def _new_tape(self, steps: int) -> tuple[Floats, Floats] | None:
        """Rooms for every stage of the first chunk, which for most solves is the only one."""
        rows, widths = (steps + 1) * self.steps.stages + 3, (self.steps.n, self.functions[0].size)
        if not self.steps.stiff and rows * sum(widths) <= _TAPED_NUMBERS:
            self.tape = np.empty((rows, widths[0])), np.empty((rows, widths[1]))
        return self.tape

    def _use(self, tape: tuple[Floats, Floats] | None, step: int) -> None:
        """Work on a tape from this step, or else in the usual rooms."""
        f, usual = self.functions[0], (self.steps.source.inner, self.functions[0].source.work)
        rooms = [room[step * self.steps.stages :] for room in tape] if tape else usual
        self.steps.inner, f.work = map(passed, rooms)
        self.steps.taping = self.steps.keep = bool(tape)

    def _record(self, first: Floats, steps: int) -> Floats:
        record = np.empty((steps + 1, len(first)))
        record[0], self.steps.record = first, passed(record)
        return record

    def _state(self) -> Floats:
        return np.asarray(self.ends[int(self.steps.state != passed(self.ends))])


def _inputs(kernels: Sequence[Kernel]) -> list[Tensor]:
    return [tensor for kernel in kernels for tensor in kernel.tensors]


def _needs_torch(slope: Tensor) -> bool:
    """Whether the gradient is itself to be differentiated, or comes as a batch of `vmap`."""
    return torch.is_grad_enabled() or not torch._C._has_storage(slope)


def _through_torch(
    solve: Callable[..., Tensor], kernels: Sequence[Kernel], saved: Sequence[Tensor], slope: Tensor
) -> list[Tensor | None]:
    """The gradients of `solve(start, *fields)` by the start and the kernels' inputs."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        own = [tensor.view_as(tensor) for tensor in saved]  # one may have come from another
        start, *inputs = own
        rest = iter(inputs)
        fields = [replace(k, tensors=[next(rest) for _ in k.tensors]).in_torch for k in kernels]
        wanted = [tensor for tensor in own if tensor.requires_grad]
        result = solve(start.reshape(-1), *fields).reshape(slope.shape)
    found = iter(torch.autograd.grad(result, wanted, slope, create_graph=again, allow_unused=True))
    return [next(found) if tensor.requires_grad else None for tensor in own]


def solve(
    spec: SolveSpec, kernels: Sequence[Kernel], start: Tensor, review: Callable[[Run, Chunk], None]
) -> Tensor:
    """The outputs from a real start in float64. `review` sees the run with its last chunk."""
    inputs = [start, *_inputs(kernels)]
    recording = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    run = NativeRun(spec, kernels, start, recording)
    outputs: Tensor = _Solve.apply(run, review, *inputs)
    return outputs


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: NativeRun, review: Any, start: Tensor, *inputs: Tensor) -> Tensor:
        ctx.run, ctx.chunks = run, list(run.chunks())
        review(run, ctx.chunks[-1])
        ctx.save_for_backward(start, *inputs)
        return torch.from_numpy(run.outputs.reshape(-1, *start.shape))

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        run, saved = ctx.run, ctx.saved_tensors  # which fails if any has been changed in place
        if not _needs_torch(slope):
            return None, None, *run.retrace(ctx.chunks, slope.contiguous().resolve_neg().numpy())

        def again(start: Tensor, f: Any, g: Any = None) -> Tensor:
            return replayed(run.spec, f, g, start, ctx.chunks, thrifty=False)

        return None, None, *_through_torch(again, run.kernels, saved, slope)


def orbit(kernel: Kernel, start: Tensor, first: int, count: int) -> Tensor:
    """A map's real state in float64 at step `first`, and the `count` that follow."""
    states: Tensor = _Orbit.apply(kernel, first, count, start, *kernel.tensors)
    return states


class _Orbit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, first: int, count: int, *inputs: Tensor) -> Tensor:
        states = inputs[0].new_empty((count + 1, *inputs[0].shape))
        states[0] = inputs[0]
        ctx.kernel, ctx.sizes = kernel, (first, count, inputs[0].numel())
        _call("orbit", _function(kernel), states.data_ptr(), *ctx.sizes)
        ctx.save_for_backward(states, *inputs)
        return states

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        (states, *inputs), (first, count, n) = ctx.saved_tensors, ctx.sizes
        if _needs_torch(slope):

            def again(start: Tensor, f: Any) -> Tensor:
                found = [start]
                for t in range(first, first + count):
                    found.append(f(t, found[-1]))
                return torch.stack(found)

            return None, None, None, *_through_torch(again, [ctx.kernel], inputs, slope)
        f, carried = _function(ctx.kernel), slope.clone(memory_format=torch.contiguous_format)
        slopes = _turn_back(f, ctx.kernel)
        _call("retrace_orbit", f, states.data_ptr(), *ctx.sizes, carried.data_ptr(), np.empty(n))
        return None, None, None, carried[0], *slopes
