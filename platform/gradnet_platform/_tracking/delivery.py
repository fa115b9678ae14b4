"""How far a journal has been delivered, and under which ids."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_platform._atomic import write_json

FOLDER = "tracking"
JOURNAL = f"{FOLDER}/journal.jsonl"
UPLOADER_LOCK = f"{FOLDER}/.lock"
_DELIVERY = f"{FOLDER}/receipt.json"

Record = dict[str, Any]


@dataclass
class Delivery:
    """The store at `uri` has the journal's first `offset` bytes, but for what is `waiting`.

    A queue is the records that must arrive in order: a run's curve, say, or the versions of one
    artifact. `waiting` says where each blocked queue's first undelivered record is, and `error`
    why. Format 1 had no queues, and counted a record that the store refused as delivered.
    """

    uri: str = ""
    experiment: str = ""
    experiment_id: str | None = None
    offset: int = 0
    waiting: dict[str, int] = field(default_factory=dict)
    run_ids: dict[str, str] = field(default_factory=dict)
    view: str | None = None
    error: str | None = None
    format: int = 2

    @classmethod
    def read(cls, out: Path) -> "Delivery":
        """The delivery in an output folder. Without one, delivery starts over, harmlessly."""
        try:
            return cls(**json.loads((out / _DELIVERY).read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return cls()

    def write(self, out: Path) -> None:
        write_json(out / _DELIVERY, asdict(self))

    def complete(self, out: Path) -> bool:
        """Whether every record has been delivered."""
        return not self.waiting and self.offset >= (out / JOURNAL).stat().st_size


def read_journal(out: Path, start: int = 0) -> Iterator[tuple[Record, int, int]]:
    """The records from this byte on, each with its first byte and the one after its last."""
    with (out / JOURNAL).open("rb") as journal:
        journal.seek(start)
        for line in journal:
            if not line.endswith(b"\n"):  # it is being written, or its writer was killed
                return
            try:
                record = json.loads(line)
            except ValueError:
                raise InputError(
                    f"{out / JOURNAL}: the line at byte {start} is damaged. Delete that line, and "
                    f"the file {out / _DELIVERY}."
                ) from None
            yield record, start, start + len(line)
            start += len(line)
