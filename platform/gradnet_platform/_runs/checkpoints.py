"""Checkpoints as bytes: plain tensors and numbers, which load with `weights_only=True`."""

import io
from collections.abc import Callable
from typing import Any

from gradnet_core import InputError
from gradnet_platform._runs.events import Outcome

FORMAT = 1


def pack(**contents: Any) -> bytes:
    """The bytes of a checkpoint file."""
    import torch

    buffer = io.BytesIO()
    torch.save({"format": FORMAT, **contents}, buffer)
    return buffer.getvalue()


def unpack(data: bytes, name: str = "checkpoint") -> dict[str, Any]:
    """The contents of a checkpoint file."""
    import torch

    try:
        contents: dict[str, Any] = torch.load(io.BytesIO(data), "cpu", weights_only=True)
        version = contents["format"]
    except Exception:  # a damaged archive raises all kinds
        raise InputError(
            f"{name} is damaged. Delete it, and that restart will begin again."
        ) from None
    if version > FORMAT:
        raise InputError(
            f"{name} has format {version}, from a later release. Upgrade gradnet-platform."
        )
    return contents


def pack_outcome(outcome: Outcome) -> bytes:
    """The checkpoint of an attempt that has ended."""
    import torch

    return pack(outcome=_with_arrays(outcome, torch.tensor))


def unpack_outcome(contents: dict[str, Any]) -> Outcome:
    """The outcome in such a checkpoint's contents."""
    return Outcome(**_with_arrays(Outcome(**contents["outcome"]), lambda tensor: tensor.numpy()))


def _with_arrays(outcome: Outcome, convert: Callable[[Any], Any]) -> dict[str, Any]:
    return {
        **vars(outcome),
        "weights": convert(outcome.weights),
        "snapshots": [(step, convert(weights)) for step, weights in outcome.snapshots],
        "edge_data": {name: convert(column) for name, column in outcome.edge_data.items()},
        "node_data": {name: convert(column) for name, column in outcome.node_data.items()},
    }
