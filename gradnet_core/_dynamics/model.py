"""A user's flow on one network, solved compiled or in torch."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics import native_run
from gradnet_core._dynamics.choice import Candidate, LongRun, can_compile, code_of, note_once
from gradnet_core._dynamics.compiler.program import Kernel
from gradnet_core._dynamics.compiler.recording import Trace
from gradnet_core._dynamics.compiler.tracing import trace, transformed
from gradnet_core._dynamics.finer import halving
from gradnet_core._dynamics.methods import FIXED, method
from gradnet_core._dynamics.noise import Noise
from gradnet_core._dynamics.options import Options, grid, landings, typical_sizes
from gradnet_core._dynamics.states import as_numbers, as_reals, from_reals, require_finite
from gradnet_core._dynamics.stepping import ADVICE, Chunk, Run, SolveSpec
from gradnet_core._dynamics.torch_run import Field, TorchRun, replayed
from gradnet_core._errors import InputError
from gradnet_core._graph import Array

Rate = Callable[[Tensor, Tensor], Tensor]

_FIRST_STEP = 0.0037  # of the span: no round number, which a periodic input might share
_FAR_SMALLER = 1e-4  # than was guessed: the solve is then repeated with the right tolerance
_STAGE_NUMBERS, _FEWEST_STAGES, _MOST_STAGES = 1 << 24, 20, 400  # held for a Chebyshev step
_MANY_STEPS = 1000
_HELD_BACK = 1.5  # step × spectral radius, above which stability is what limits the step
_NOISY_STEPS, _NOISY_REACH = 1000, 0.1  # without a `step`: the fewest, and step × spectral radius
_RANDOM = (
    "f gives other values each time, as if it drew random numbers. The variance that those add "
    "depends on the method and the step. For dx = f dt + g dW, keep f certain and give noise=g."
)


class Term(NamedTuple):
    """A user's function, and the same of (t, x) with the state's shape and type."""

    owner: Any
    rate: Rate


class Model:
    """The rate f and the noise g, if any, for a state like `start`."""

    def __init__(
        self, terms: list[Term], start: Tensor, times: Array, jumps: Array, options: Options
    ) -> None:
        self.rates, self.like = [term.rate for term in terms], start.detach()
        self.real, self.jumps, self.options = as_reals(self.like), jumps, options
        self.first, self.tracked = (float(times[0]), self.like), start.requires_grad
        compiling = can_compile(start, options.compile)
        # In torch a trace only tells whether steps may pass over the times between the ends.
        telling = len(times) > 2 and options.method not in FIXED and not transformed()
        self.traces = [self._trace(term, compiling or telling) for term in terms]
        pairs = zip(self.traces, terms, strict=True)
        self.candidates = [Candidate(a, b.owner, options.compile) for a, b in pairs if compiling]
        self.trusted = self._hopeful() and all(each.trusted for each in self.candidates)
        if not self.trusted:
            self._require_certain()

    def time(self, t: float) -> Tensor:
        """As f receives it."""
        return self.real.new_full((), t)

    def solve(self, start: Tensor, times: Array) -> Tensor:
        """The states at these times."""
        if len(times) == 1:
            return start[None]
        real = as_reals(start)
        spec = self.spec(real, times)
        states = self._solve(spec, real)
        if spec.method.order and self.options.atol is None and not real.all():
            first, found = as_numbers(real), states.detach().reshape(len(times), -1)
            reached = float(found.abs().amax(0).masked_fill(real.reshape(-1) != 0, 0).max()) or 1
            guessed, right = (typical_sizes(first, size)[first == 0][0] for size in (1, reached))
            if right < _FAR_SMALLER * guessed:
                states = self._solve(self.spec(real, times, reached), real)
        return from_reals(require_finite(states, times, ADVICE), self.like)

    def spec(self, start: Tensor, times: Array, guess: float = 1.0) -> SolveSpec:
        """The steps and tolerances from a real state."""
        options, first, single = self.options, as_numbers(start), start.dtype != torch.float64
        stages = min(max(_STAGE_NUMBERS // max(len(first), 1), _FEWEST_STAGES), _MOST_STAGES)
        chosen = method(options.method, stages if options.method == "stiff" else 0)
        pulsed = any(found.pulsed for found in self.traces)
        marks = landings(times, self.jumps, pulsed or not len(chosen.within))
        coarse = single or any(found.single for found in self.traces)
        share = 1e-6 if single else min(1e-9, options.rtol / 100)
        atol = np.full(len(first), options.atol or share * typical_sizes(first, guess))
        spec = SolveSpec(
            chosen,
            times,
            marks[1:],
            options.rtol,
            atol,
            least=0.0 if options.atol else 1e-7 if single else 1e-16,
            rounding=(2e-7 if coarse else 4e-16) if pulsed or len(self.jumps) else 0.0,
            first_step=options.first_step or _FIRST_STEP * abs(times[-1] - times[0]),
            max_steps=options.max_steps,
            noise=None,
        )
        if options.method not in FIXED:
            return spec
        halved, noise = halving(), None
        steps = grid(marks, options.step or self._noisy_step(spec, start), halved)
        if options.noise is not None:
            seed = options.seed
            seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
            noise = Noise(seed, self.like.numel(), self.like.is_complex(), halved)
        return replace(spec, stops=steps[1:], noise=noise)

    def run(self, spec: SolveSpec, start: Tensor) -> Run:
        """A solve without gradients, to be followed step by step."""
        if kernels := self._kernels(spec):
            return native_run.NativeRun(spec, kernels, start.detach())
        return TorchRun(spec, *self._fields(), start.detach())

    def _solve(self, spec: SolveSpec, start: Tensor) -> Tensor:
        kernels = self._kernels(spec)
        if not kernels:
            try:
                return self._in_torch(spec, start, impatient=True)
            except LongRun:
                kernels = self._kernels(spec)
        if kernels:
            states = native_run.solve(spec, kernels, start.double(), self._review).to(start.dtype)
            if self.trusted or self._agree_later(kernels, spec, states):
                for candidate in self.candidates:
                    candidate.count_solve()
                return states
        return self._in_torch(spec, start)

    def _in_torch(self, spec: SolveSpec, start: Tensor, impatient: bool = False) -> Tensor:
        thrifty = self.options.adjoint and torch.is_grad_enabled()
        thrifty &= not any(found.random for found in self.traces)
        run = TorchRun(spec, *self._fields(impatient), start)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not thrifty):
            chunks = list(run.chunks())
        self._review(run, chunks[-1])
        if thrifty:
            return replayed(spec, *self._fields(), start, chunks, thrifty)
        return torch.stack(run.outputs)

    def _fields(self, impatient: bool = False) -> tuple[Field, Field | None]:
        """f and g on real states. If `impatient`, f raises `LongRun` once it is time to compile."""
        counted = self.candidates[:1] if self._hopeful() else []

        def field(rate: Rate, t: float, x: Tensor) -> Tensor:
            return as_reals(rate(self.time(t), from_reals(x, self.like)))

        def f(t: float, x: Tensor) -> Tensor:
            for candidate in counted:
                candidate.spend()
                if impatient and candidate.due():
                    raise LongRun
            return field(self.rates[0], t, x)

        return f, (lambda t, x: field(self.rates[1], t, x)) if self.rates[1:] else None

    def _hopeful(self) -> bool:
        return bool(self.candidates) and not any(each.refused for each in self.candidates)

    def _kernels(self, spec: SolveSpec) -> list[Kernel]:
        """The compiled functions, if they are due and give at the start what f and g gave."""
        if not (self._hopeful() and self.candidates[0].due(len(spec.stops) * spec.method.stages)):
            return []
        kernels = []
        for candidate in self.candidates:
            kernel = candidate.kernel()
            if not (kernel and (self.trusted or self._agrees_at_first(candidate, kernel, spec))):
                return []
            kernels.append(kernel)
        return kernels

    def _agrees_at_first(self, candidate: Candidate, kernel: Kernel, spec: SolveSpec) -> bool:
        scale, span = self._scale(spec, self.real), abs(spec.times[-1] - spec.times[0])
        if not candidate.agrees(kernel, *self.first, candidate.trace.returned, scale):
            return False
        wanted = self.tracked or any(tensor.requires_grad for tensor in kernel.tensors)
        return not wanted or candidate.agrees_in_gradient(kernel, self.first[0], 1 / span)

    def _agree_later(self, kernels: list[Kernel], spec: SolveSpec, states: Tensor) -> bool:
        """Whether they do so at another time and state too, as they would not had either frozen."""
        time = self.time(spec.times[0] + 0.618 * (spec.times[-1] - spec.times[0]))
        last = states[-1].detach().clone()
        state = from_reals(last, self.like).requires_grad_(torch.is_grad_enabled())
        scale = self._scale(spec, last)
        for candidate, kernel, rate in zip(self.candidates, kernels, self.rates, strict=True):
            first = float(candidate.trace.returned.detach().abs().nan_to_num(0, 0, 0).max())
            if not candidate.agrees(kernel, float(time), state, rate(time, state), scale + first):
                return False
        return True

    def _scale(self, spec: SolveSpec, state: Tensor) -> float:
        """A rate that would matter: one that moves the state by its own size over the span."""
        return float(state.detach().abs().max()) / abs(spec.times[-1] - spec.times[0])

    def _trace(self, term: Term, wanted: bool) -> Trace:
        found, time = Trace(pulsed=True), self.time(self.first[0])
        if wanted:  # with a gradient, so that the trace shows where f detaches it
            state = self.like.detach().requires_grad_(torch.is_grad_enabled())
            found = trace(term.rate, time, state, code_of(term.owner))
        if found.returned is None:
            found.returned = term.rate(time, self.like.clone())
        return found

    def _require_certain(self) -> None:
        """Refuse, or with fixed steps warn of, a function that gives other values each time."""
        for rate, found in zip(self.rates, self.traces, strict=True):
            again = rate(self.time(self.first[0]), self.like.clone())
            if found.random or (self.like.is_cpu and _differ(again, found.returned)):
                if self.options.method not in FIXED or self.options.compile is True:
                    raise InputError(_RANDOM)
                found.random, self.candidates = True, []
                note_once(_RANDOM)

    def _review(self, run: Run, last: Chunk) -> None:
        """Name the remedy, if stability and not accuracy kept the steps short."""
        spec = run.spec
        explicit = spec.method.order and not len(spec.method.reaches)
        if explicit and last.first + len(last.levels) > _MANY_STEPS + len(spec.stops):
            step = float(np.median(np.abs(np.diff(last.marks[-50:]))))
            if step * run.radius() > _HELD_BACK * max(1, spec.method.stages / 4):
                note_once(
                    f"the dynamics are stiff, so {self.options.method} takes thousands of short "
                    'steps. method="stiff" may be much faster.'
                )

    def _noisy_step(self, spec: SolveSpec, start: Tensor) -> float:
        """A thousandth of the span, halved until it is short beside the first state's rates."""
        step = abs(spec.times[-1] - spec.times[0]) / _NOISY_STEPS
        reach = step * TorchRun(spec, *self._fields(), start.detach()).radius() / _NOISY_REACH
        return float(step / 2 ** np.ceil(np.log2(reach))) if 1 < reach < np.inf else float(step)


def _differ(first: Tensor, second: Tensor) -> bool:
    """Whether two evaluations on a CPU, where rounding repeats, gave other values."""
    a, b = as_numbers(first), as_numbers(second)
    return bool(np.abs(a - b).max(initial=0) > 1e-5 * np.abs(a).max(initial=0))
