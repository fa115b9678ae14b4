"""Whoever follows a run as it goes."""

from gradnet_platform._runs.events import Outcome, Point


class Display:
    """Shows nothing. The command line's subclass draws progress."""

    def note(self, text: str) -> None:
        """Something that the user should know."""

    def progress(self, label: str, point: Point, steps: int) -> None:
        """The latest step of a restart or trial."""

    def ended(self, label: str, outcome: Outcome) -> None:
        """The end of a restart or trial."""
