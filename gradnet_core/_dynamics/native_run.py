"""A compiled solve or orbit, and its gradient, as operations of autograd."""

import inspect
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
from gradnet_core._dynamics.compiler.translation import Floats, translate
from gradnet_core._dynamics.course import Chunk, Course, Run, probe
from gradnet_core._dynamics.methods import DEGREE
from gradnet_core._dynamics.native_steps import Function, NativeSteps
from gradnet_core._dynamics.torch_run import replayed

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


def _function(
    kernel: Kernel, stages: int = 1, slopes: Sequence[Tensor | None] | None = None
) -> Any:
    """With slopes to add to, it can go backwards too."""
    program, wanted = kernel.program, [slope for slope in slopes or () if slope is not None]
    backward = None if slopes is None else program.backward.address("backward")
    rooms = np.empty(stages * kernel.work), np.empty(kernel.work)
    forward = program.forward.address("forward")
    return packed(Function(forward, backward, kernel.table(wanted), *rooms, kernel.work))  # type: ignore[arg-type]


class NativeRun(Run):
    """`Run` on the compiled steps. With `slopes` for each kernel's inputs, it is for going back."""

    def __init__(
        self,
        course: Course,
        kernels: Sequence[Kernel],
        start: Tensor,
        recording: bool = False,
        slopes: Sequence[Any] = (None, None),
    ) -> None:
        method, n, back = course.method, start.numel(), slopes[0] is not None
        self.course, self.start, self.kernels = course, start, kernels
        progress = course.control()
        self.control, self.times = packed(progress), progress.times
        self.marks, self.levels = progress.marks, progress.levels
        stiff, s = len(method.reaches) > 0, method.stages
        functions = [*map(_function, kernels, (s * back + 1, 1), slopes)]
        self.ends = np.empty((2, n))
        self.ends[0] = start.detach().reshape(-1).numpy()
        self.outputs = np.empty((0 if back else len(course.times), n))
        self.record = np.empty(((course.chunk + 1) * recording, n))
        self.outputs[:1] = self.ends[0]
        self.slopes = np.zeros(((s + 2 + DEGREE) * back, n))
        inner = np.diff(method.starts).max() if stiff and back else max(3, s * back)
        self.steps = packed(
            NativeSteps(
                n=n,
                f=functions[0],
                g=functions[-1],
                noisy=len(kernels) - 1,
                normals=np.empty(0),
                stages=s,
                weights=method.weights,
                transposed=method.transposed,
                errors=method.errors,
                error_count=len(method.errors),
                within=method.within,
                recurrence=method.recurrence,
                starts=method.starts,
                stiff=stiff,
                rounding=course.rounding,
                rtol=course.rtol,
                atol=course.atol,
                least=course.least,
                state=self.ends[0],
                new=self.ends[1],
                rates=np.empty((s + 2, n)),
                inner=np.empty((max(inner, 3), n)),
                scratch=np.empty(n),
                zeros=np.zeros(n),
                mixed=np.empty(s + 2),
                probe=probe(n) if stiff else np.empty(0),
                direction=np.zeros(n),
                outputs=self.outputs,
                record=self.record,
                recording=recording,
                slopes=self.slopes,
            )
        )

    def draw(self, first: int, count: int) -> None:
        if self.course.noise:
            self.normals = self.course.noise.rows(first, count)
            self.steps.normals = self.normals.ctypes.data

    def advance(self, most: int) -> int:
        self.record[:1] = self._state()
        return int(_call("Control.advance", self.control, self.steps, most))

    def current(self) -> Tensor:
        return torch.tensor(self._state(), dtype=self.start.dtype).reshape(self.start.shape)

    def radius(self) -> float:
        direction = probe(self.start.numel())
        self.steps.probe = direction.ctypes.data
        return float(_call("spectral_radius", self.steps, self.control.time))

    def _state(self) -> Floats:
        return np.asarray(self.ends[int(self.steps.state != self.ends.ctypes.data)])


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
        start, *inputs = own = [
            tensor.view_as(tensor) for tensor in saved
        ]  # one may come of another
        rest = iter(inputs)
        fields = [replace(k, tensors=[next(rest) for _ in k.tensors]).in_torch for k in kernels]
        wanted = [tensor for tensor in own if tensor.requires_grad]
        result = solve(start.reshape(-1), *fields).reshape(slope.shape)
    found = iter(torch.autograd.grad(result, wanted, slope, create_graph=again, allow_unused=True))
    return [next(found) if tensor.requires_grad else None for tensor in own]


def solve(
    course: Course, kernels: Sequence[Kernel], start: Tensor, review: Callable[[Run, Chunk], None]
) -> Tensor:
    """The outputs from a real start in float64. `review` sees the run with its last chunk."""
    inputs = [start, *_inputs(kernels)]
    recording = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
    run = NativeRun(course, kernels, start, recording)
    outputs: Tensor = _Solve.apply(run, review, *inputs)
    return outputs


class _Solve(torch.autograd.Function):
    """It keeps the first state of each chunk, and every state of the last."""

    @staticmethod
    def forward(ctx: Any, run: NativeRun, review: Any, start: Tensor, *inputs: Tensor) -> Tensor:
        ctx.chunks = [(chunk, run.record[:1].copy()) for chunk in run.chunks()]
        review(run, ctx.chunks[-1][0])
        ctx.course, ctx.kernels, ctx.record = run.course, run.kernels, run.record
        ctx.save_for_backward(start, *inputs)
        return torch.from_numpy(run.outputs.reshape(-1, *start.shape))

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        course, kernels, saved = ctx.course, ctx.kernels, ctx.saved_tensors
        if _needs_torch(slope):

            def again(start: Tensor, f: Any, g: Any = None) -> Tensor:
                return replayed(course, f, g, start, [chunk for chunk, _ in ctx.chunks], False)

            return None, None, *_through_torch(again, kernels, saved, slope)
        slopes = [kernel.new_slopes() for kernel in kernels]
        run = NativeRun(course, kernels, saved[0], ctx.record is None, slopes)
        given, last = slope.contiguous().numpy(), len(course.times) - 1
        record, ctx.record = run.record if ctx.record is None else ctx.record, None
        run.steps.outputs, run.steps.record = given.ctypes.data, record.ctypes.data
        for k, (chunk, first) in enumerate(reversed(ctx.chunks)):
            steps = (run.steps, chunk.marks, chunk.levels, len(chunk.levels))
            run.draw(chunk.first, len(chunk.levels))
            if k or record is run.record:
                record[:1] = first
                _call("NativeSteps.replay", *steps)
            last = _call("NativeSteps.retrace", *steps, run.times, last)
        by_start = torch.from_numpy(run.slopes[course.method.stages]).view_as(slope[0]) + slope[0]
        return None, None, by_start, *(each for own in slopes for each in own)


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
        slopes, carried = (
            ctx.kernel.new_slopes(),
            slope.clone(memory_format=torch.contiguous_format),
        )
        f, rooms = _function(ctx.kernel, 1, slopes), (carried.data_ptr(), np.empty(n))
        _call("retrace_orbit", f, states.data_ptr(), *ctx.sizes, *rooms)
        return None, None, None, carried[0], *slopes
