"""The network behind recorded Kuramoto phases."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.coupled import kuramoto_pull
from gradnet_core._errors import note
from gradnet_core._graph import Graph
from gradnet_core._network import Network
from gradnet_core._reconstruction.model import Rate
from gradnet_core._reconstruction.objective import Fitting, base_network
from gradnet_core._reconstruction.phases import as_phases
from gradnet_core._reconstruction.record import Record, Trials

_USUAL = "omega"


@dataclass
class KuramotoReconstruction(Fitting):
    """`reconstruction` for Kuramoto's model, with distances taken on the circle.

    Attributes:
        phases: The record, in radians, with a column for each node, or a list of trials.
        frequencies: ω, as a node attribute's or variable's name, a mapping by node name, or a
            list. They are fitted if this is None, or if there is no `omega`.
    """

    name = "kuramoto_reconstruction"

    phases: Trials
    frequencies: Any = _USUAL

    def check(self, space: DesignSpace) -> None:
        super().check(space)
        if self.frequencies is not None and self._own_variables(base_network(space)):
            note(f"The nodes have no attribute {_USUAL!r}, so their frequencies are fitted too.")

    @property
    def _variable(self) -> str:
        return self.frequencies if isinstance(self.frequencies, str) else _USUAL

    def _own_variables(self, network: Network) -> list[str]:
        usual = isinstance(self.frequencies, str) and self.frequencies == _USUAL
        listed = _USUAL in (name.strip().lower() for name in network.node_data)
        unknown = self.frequencies is None or (usual and not listed)
        return [_USUAL] * (unknown and _USUAL not in network.variables)

    def _varies(self, network: Network) -> bool:
        named = self.frequencies is None or isinstance(self.frequencies, str)
        return bool(self._own_variables(network)) or (named and self._variable in network.variables)

    def _read(self, network: Network) -> tuple[Record, Rate]:
        record, name = Record.read(self.phases, network.nodes, "objective.phases"), self._variable
        table, known = Graph(network.nodes, node_data=network.node_data), None
        if not self._varies(network):
            known = table.node_values(self.frequencies, "objective.frequencies")
        return as_phases(record, known), _Kuramoto(name)

    def _completed(self, network: Network, record: Record) -> Network:
        if self._own_variables(network):
            return self._guessed(network, record)
        if self._varies(network):
            return network
        return self._with_frequencies(network, network.weights.new_tensor(record.drift))

    def _guessed(self, network: Network, record: Record) -> Network:
        """With the frequencies at which each phase, pulled as it is, covers its recorded way."""
        phases, lengths = map(network.weights.new_tensor, (record.filled, record.lengths))
        shares = (lengths + lengths.roll(-1)) / (2 * lengths.sum())
        moves = (phases - phases.roll(1, 0))[lengths > 0]
        omega = moves.sum(0) / lengths.sum() - shares @ kuramoto_pull(phases, network)
        return self._with_frequencies(network, omega) if self._varies(network) else network

    def _with_frequencies(self, network: Network, omega: Tensor) -> Network:
        return replace(network, variables={**network.variables, self._variable: omega})


@dataclass(frozen=True)
class _Kuramoto:
    frequencies: str

    def __call__(self, t: Tensor, x: Tensor, network: Network) -> Tensor:
        return network.variables[self.frequencies] + kuramoto_pull(x, network)
