"""Checkpoints as bytes: plain tensors and numbers, which load with `weights_only=True`."""

import io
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
    """The checkpoint of a restart that has finished."""
    import torch

    snapshots = [(step, torch.tensor(weights)) for step, weights in outcome.snapshots]
    return pack(
        outcome={**vars(outcome), "weights": torch.tensor(outcome.weights), "snapshots": snapshots}
    )


def unpack_outcome(contents: dict[str, Any]) -> Outcome:
    """The outcome in such a checkpoint's contents."""
    saved = contents["outcome"]
    snapshots = [(step, weights.numpy()) for step, weights in saved["snapshots"]]
    return Outcome(**{**saved, "weights": saved["weights"].numpy(), "snapshots": snapshots})
