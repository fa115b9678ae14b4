"""How far a journal has been delivered, and under which ids."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from gradnet_platform._atomic import write_json

FOLDER = "tracking"
JOURNAL = f"{FOLDER}/journal.jsonl"
UPLOADER_LOCK = f"{FOLDER}/.lock"
_DELIVERY = f"{FOLDER}/receipt.json"


@dataclass
class Delivery:
    """`offset` bytes of the journal have reached the store at `uri`. `error` stops the rest."""

    uri: str = ""
    experiment: str = ""
    experiment_id: str | None = None
    offset: int = 0
    run_ids: dict[str, str] = field(default_factory=dict)
    view: str | None = None
    error: str | None = None
    format: int = 1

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
        return self.offset >= (out / JOURNAL).stat().st_size
