"""The network behind a record of any dynamics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from gradnet_core._network import Network
from gradnet_core._reconstruction.model import Rate
from gradnet_core._reconstruction.objective import Fitting
from gradnet_core._reconstruction.record import Record, Trials


@dataclass
class Reconstruction(Fitting):
    """Fits dx/dt = f(t, x, network) to a noisy record, with an error bar on each edge.

    Attributes:
        model: f, as for `integrate`, with one number for each node.
        series: The record, with a column for each node, or a list with one for each trial.
    """

    name = "reconstruction"

    model: Callable[..., Any]
    series: Trials

    def _read(self, network: Network) -> tuple[Record, Rate]:
        return Record.read(self.series, network.nodes, "objective.series"), self.model
