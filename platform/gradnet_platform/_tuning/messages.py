"""What the driver and a trial's actor tell each other."""

from dataclasses import dataclass
from enum import Enum, auto

from gradnet_platform._runs.events import Event


@dataclass(frozen=True)
class Order:
    """Do one run of the pickled task, and wait for a `Word` at each of these rungs.

    A rung is a share of the run's steps, or of its `seconds` if it has such a limit.
    """

    task: bytes
    restart: int
    checkpoint: bytes | None
    rungs: list[int]
    seconds: float | None


class Word(Enum):
    """Go on from a rung, halt the run with its best network, or close the trial."""

    GO = auto()
    HALT = auto()
    CLOSE = auto()


@dataclass(frozen=True)
class Reached:
    """A run waits at this rung, with this best value so far.

    `before` is its best value a fifth of the run earlier, unless it has resumed since.
    """

    rung: int
    score: float
    before: float | None


Message = Order | Word
Report = Event | Reached
