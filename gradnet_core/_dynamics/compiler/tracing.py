"""Running f once under the recorder, and seeing to what that alone would miss."""

import traceback
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import fields, replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gradnet_core._dynamics.compiler.call_log import CallLog, CheckedCallLog, KnownTrace
from gradnet_core._dynamics.compiler.recording import OURS, Recorder, Trace, storage_of, tensors_in
from gradnet_core._network import _DENSE_FILL, Network

_READY = (torch.float64, torch.int64)
_LEAVING = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}
_BUILDING = {"tensor", "as_tensor", "asarray", "new_tensor"}
_AUGMENTED = {f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "pow", "mod")}
_MODE: ContextVar["_Noting | None"] = ContextVar("mode", default=None)


def trace(
    f: Callable[[Tensor, Tensor], Any], time: Tensor, state: Tensor, kind: Any = None
) -> Trace:
    """Run f(time, state). If that fails, the trace is refused and has nothing `returned`.

    Functions of one `kind` are likely to do the same. With None, f runs exactly once.
    """
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_default_dtype()
    usual = kind is not None and not transformed()
    known = _known_traces(kind, state.shape, state.dtype, state.device, modes) if usual else deque()
    if known and (found := _recognised(f, time, _fresh(state), known)):
        return found
    recorder = Recorder(time, state := _fresh(state))
    found, first = recorder.trace, (recorder.operand(time), recorder.operand(state))
    log = CheckedCallLog(recorder, time, state)
    try:
        with _Watcher(log, recorder), recorder:
            found.returned = f(time, state)
        if not found.refusal:
            result, inputs = recorder.operand(found.returned), found.tensors
            found.tensors, layouts = _laid_out(inputs)
            found.signature = (first, tuple(found.calls), result, layouts, len(found.numbers))
            if earlier := log.known_trace(found, inputs):
                known.appendleft(earlier)
    except Exception as error:  # if f itself is at fault, it fails again when it is run plainly
        frames = traceback.extract_tb(error.__traceback__)
        lines = [(e.filename, e.lineno or 0) for e in frames if not e.filename.startswith(OURS)]
        found.refuse(f"it cannot be traced ({error!s:.100})", lines[-1] if lines else None)
        found.pulsed = True
    return found


@lru_cache(maxsize=64)
def _known_traces(*key: Any) -> deque[KnownTrace]:
    return deque(maxlen=4)


def _recognised(
    f: Callable[[Tensor, Tensor], Any], time: Tensor, state: Tensor, known: deque[KnownTrace]
) -> Trace | None:
    """An earlier trace with the present inputs, if f does again what it did then."""
    log = CallLog(time, state)
    with suppress(Exception):  # the full trace then meets it, and says where
        with _Noting(log):
            returned = f(time, state)
        for earlier in tuple(known):
            if (inputs := earlier.inputs_in(log, returned)) is not None:
                tensors, layouts = _laid_out(inputs)
                if layouts == earlier.trace.signature[3]:
                    return replace(earlier.trace, state=state, returned=returned, tensors=tensors)
    return None


def _fresh(state: Tensor) -> Tensor:
    return state.clone(memory_format=torch.contiguous_format)


def _laid_out(inputs: list[Tensor]) -> tuple[list[Tensor], tuple[Any, ...]]:
    tensors = [part for tensor in inputs for part in _prepared(tensor)]
    return tensors, tuple((t.shape, t.stride(), t.dtype, t.requires_grad) for t in tensors)


def _prepared(tensor: Tensor) -> list[Tensor]:
    """In double precision and without gaps in memory, but with its gradient."""
    if tensor.dtype in _READY and tensor.layout == torch.strided and tensor.is_contiguous():
        return [tensor.resolve_neg()]
    if tensor.layout != torch.strided:
        entries = tensor.to_sparse_coo().coalesce()
        return [_prepared(part)[0] for part in (*entries.indices(), entries.values())]
    if 0 in tensor.stride() and not tensor.requires_grad:
        tensor = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
    real = tensor.is_floating_point() or tensor.dtype == torch.bool
    dtype = torch.complex128 if tensor.is_complex() else torch.float64 if real else torch.int64
    tensor = tensor.to(dtype).resolve_conj().resolve_neg()
    return [tensor if tensor.ndim == 2 and tensor.mT.is_contiguous() else tensor.contiguous()]


class TracedNetwork(Network):
    """A network whose own methods are each one step of a trace, which makes tracing quicker."""

    _given = False  # to f, rather than made by it

    @classmethod
    def of(cls, network: Network) -> Network:
        """A copy, so that a matrix cached under one solve's gradient does not outlive the solve."""
        if type(network) is not Network or not network.weights.is_cpu:
            return network.with_weights(network.weights)
        copy = cls(**{part.name: getattr(network, part.name) for part in _FIELDS})
        vars(copy)["_given"] = True
        return copy

    def strength(self) -> Tensor:
        return self._unwatched(super().strength)

    def dense(self) -> Tensor:
        return self._unwatched(super().dense)

    def _transposed(self) -> Tensor:
        return self._unwatched(super()._transposed)

    def matvec(self, x: Tensor) -> Tensor:
        if not (mode := _MODE.get()):
            return super().matvec(x)
        with torch._C.DisableTorchFunction():
            if self.edges.shape[1] < _DENSE_FILL * self.num_nodes**2:
                operands = x, self.weights, self.edges, self.directed, self.num_nodes
                found: Tensor = mode.log.call("matvec", self._by_edges, operands, None)
                return found
        return super().matvec(x)

    def _by_edges(self, x: Tensor, *others: Any) -> Tensor:
        if isinstance(mode := _MODE.get(), _Watcher) and not transformed():
            with torch._C._DisableTorchDispatch():
                recorder, storages = mode.recorder, [*map(storage_of, (x, *others[:2]))]
                plain = recorder.gradients == torch.is_grad_enabled()
                if plain and storages[0] in recorder.storages:
                    args, result = (x, *others[:3]), super().matvec(x)
                    found: Tensor = recorder.enter("matvec", args, {}, result, storages, False)
                    return found
        return super().matvec(x)

    def _unwatched(self, method: Callable[[], Tensor]) -> Tensor:
        """A constant of the trace, unless f has made this network, perhaps from the state."""
        if not (mode := _MODE.get()) or transformed() or not self._given:
            return method()
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            result = method()
            if isinstance(mode, _Watcher):
                mode.recorder.alive.append(result)
                mode.recorder.made[storage_of(result)] = False
            return result


_FIELDS = [part for part in fields(Network) if part.init]


def transformed() -> bool:
    """Whether torch.func or forward-mode differentiation is at work."""
    in_func = torch._C._functorch.peek_interpreter_stack() is not None
    return in_func or torch.autograd.forward_ad._current_level >= 0


class _Noting(TorchFunctionMode):
    """Puts each call to torch in a log."""

    def __init__(self, log: CallLog) -> None:
        super().__init__()
        self.log = log

    def __enter__(self) -> Any:
        self.token = _MODE.set(self)
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        _MODE.reset(self.token)
        super().__exit__(*error)

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.log.call(op, op, args, kwargs)


class _Watcher(_Noting):
    """Sees, above autograd, what never reaches the recorder or has lost its gradient by then."""

    def __init__(self, log: CallLog, recorder: Recorder) -> None:
        super().__init__(log)
        self.recorder = recorder

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.log.call(op, partial(self.run, op), args, kwargs)

    def run(self, op: Any, /, *args: Any, **kwargs: Any) -> Any:
        name, recorder = getattr(op, "__name__", ""), self.recorder
        if name in _LEAVING or name in _BUILDING:
            lists = args if name in _LEAVING else [a for a in args if isinstance(a, list | tuple)]
            storages = [*map(storage_of, tensors_in(lists))]
            recorder.made |= {storage: False for storage in storages if storage in recorder.made}
            if traced := recorder.storages.keys() & storages:
                recorder.trace.refuse("it leaves torch, for NumPy or a list (torch.stack would do)")
                recorder.trace.pulsed |= bool(traced & recorder.timed)
        elif name == "__getitem__":
            first, *rest = args[1] if isinstance(args[1], tuple) and args[1] else [args[1]]
            if self.is_traced_index(first):  # torch would take a Python number from it
                return args[0][first.long()[None]][(0, *rest)]
        elif name in _AUGMENTED or name == "__setitem__" or (name[-1:] == "_" != name[-2:-1]):
            self.remember(args[0] if args else None)
        return op(*args, **kwargs)

    def is_traced_index(self, index: Any) -> bool:
        single = isinstance(index, Tensor) and not index.ndim and index.dtype != torch.bool
        return single and storage_of(index) in self.recorder.storages

    def remember(self, target: Any) -> None:
        """Keep what is about to be overwritten, with its gradient."""
        recorder = self.recorder
        if isinstance(target, Tensor) and target.requires_grad:
            base, storage = target if target._base is None else target._base, storage_of(target)
            if storage not in recorder.storages:
                recorder.before.pop(storage, None)
                if base.is_contiguous() and base.nbytes == base.untyped_storage().nbytes():
                    recorder.before[storage] = base.clone().view(-1)
