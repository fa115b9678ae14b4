"""What the reconstruction objectives share: all but the model and how a record is read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._deadline import out_of_time
from gradnet_core._design.pruning import largest_changes
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError, InputError, note
from gradnet_core._graph import Array, Graph
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._reconstruction.comparison import Comparison
from gradnet_core._reconstruction.fit import Fit
from gradnet_core._reconstruction.model import Model, Rate
from gradnet_core._reconstruction.record import Record
from gradnet_core._reconstruction.report import Report
from gradnet_core._reconstruction.rules import within_rules
from gradnet_core._reconstruction.unknowns import Unknowns

_ACCURATE, _ROUGH = 1e-8, 1e-4  # the integrator's tolerances, as shares of the record's motion
_MANY = 50_000  # candidates: with more, one step of descent costs as much as a round of the fit
_START_EDGES = 3  # for each node, taken over from the descent


class Fitting(Objective):
    """Its value is Σ (x̂ − x)², each sample x̂ being predicted from the one before.

    That is what the descent lowers. The finish is a statistical fit, whose sparse network is the
    better estimate although a dense one, fitted to the noise too, has the lower value.
    """

    batched = True
    _keeps_finish = True

    _space: DesignSpace | None = None
    _report: Report | None = None
    _joined: tuple[Any, Any, set[str], Record, Model] | None = None

    def _read(self, network: Network) -> tuple[Record, Rate]:
        """The record in the order of this network's nodes, and the model."""
        raise NotImplementedError

    def _completed(self, network: Network, record: Record) -> Network:
        """The network with any variables that the model needs and it lacks."""
        return network

    def _own_variables(self, network: Network) -> list[str]:
        """Those of them that are unknown."""
        return []

    def _guessed(self, network: Network, record: Record) -> Network:
        """The network with the variables from which the fit should start."""
        return network

    def check(self, space: DesignSpace) -> None:
        for remark in self._prepared(base_network(space))[0].remarks:
            note(remark)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        record = self._prepared(base_network(space))[0]
        # The finish needs only a rough start, but such rules may keep it from its answer.
        train: dict[str, Any] = {"optimizer": "lbfgs", "init": "uniform", "tolerance": 1e-6}
        cheap = space.size <= _MANY and not space.rules.max_edges  # which adds a search of swaps
        train["steps"] = (
            100 if space.budget or space._strengths or space.rules.whole else int(cheap)
        )
        if not (space.budget and space.budget.exact):
            # Only the record knows the unit of time: start with strengths as large as its rates.
            rate = min(record.motion / (record.spread or 1.0), 1.0) / record.interval
            degree = space.size * (1 if space.graph.directed else 2) / len(space.graph.nodes)
            scale = min(rate / degree / space.unit or 1e-6, 0.8 if space.budget else np.inf)
            train.update(init_scale=scale, optimizer_options={"first_step": min(0.1, scale**0.5)})
        return {"train": train, "unfinished": {"steps": 1000}}

    def start(self, space: DesignSpace) -> None:
        self._space, self._report = space, None

    def value(self, network: Network) -> Tensor:
        return self._squares(network, _ACCURATE)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        squares = self._squares(network, _ROUGH)
        return Evaluation(squares, squares)

    def finish(self, network: Network) -> Network | None:
        if (space := self._space) is None or out_of_time():
            return None
        (record, model), stated = self._prepared(network), space._variables
        endless = np.full(network.num_nodes, np.inf)
        limits = dict.fromkeys(self._own_variables(network), (-endless, endless))
        limits.update({name: (own.lowest, own.highest) for name, own in stated.items()})
        unknowns = Unknowns.of(space, self._completed(network, record), limits, model, record)
        for start in self._starts(space, network):
            point = unknowns.vector(self._guessed(start, record)).clip(
                unknowns.lower, unknowns.upper
            )
            fit = Fit(unknowns, record, point)
            try:
                fit.run()
                break
            except DivergenceError as error:
                failure = error
        else:
            note(f"The network is only a rough one, without error bars, because {failure}")
            return None
        self._report = Report.of(fit)
        totals = {name: own.total for name, own in stated.items() if own.total is not None}
        try:
            found = unknowns.network(within_rules(fit, space, totals), whole=True)
        except InputError:  # the edges that the record supports cannot meet the node limits
            return None
        if self._report.columns(found)[1] and self._rough(network) < self._rough(found):
            return None  # the rules are far from what the record says, and the descent met them
        return replace(found, variables={name: found.variables[name] for name in stated})

    def metrics(self, network: Network) -> dict[str, float]:
        record, report = self._prepared(network)[0], self._report
        if report:
            fitted = {name: report.graph.node_data[name] for name in self._own_variables(network)}
            network = _with_variables(network, fitted)
        with torch.no_grad():
            error = float(self.value(network)) / int(record.compared.sum())
        explained = 1 - error / record.motion**2 if record.motion else 0.0
        found = {"rms_error": error**0.5, "explained": explained}
        if not report:
            return found
        for warning in report.warnings:
            note(warning)
        if far := report.columns(network)[1]:
            note(
                f"The rules, or pruning, keep {far:,} edge(s) far from the weights that the record "
                "supports, and their error bars are that much wider. Loosen or drop the budget "
                "and the other limits."
            )
        return {**found, **report.metrics}

    def _columns(self, network: Network) -> tuple[dict[str, Array], dict[str, Array]]:
        if report := self._report:
            nodes = report.graph.node_data.items()
            own = {name: column for name, column in nodes if name not in network.variables}
            return report.columns(network)[0], own
        guessed = self._completed(network, self._prepared(network)[0]).variables
        return {}, {n: guessed[n].detach().cpu().numpy() for n in self._own_variables(network)}

    @torch.no_grad()
    def _comparison(self, space: DesignSpace, weights: Array, fitted: Graph) -> Comparison:
        """These weights' predictions, with any variables that are among `fitted`'s attributes."""
        network = base_network(space)
        record, model = self._prepared(network)
        names = {*network.variables, *self._own_variables(network)} & fitted.node_data.keys()
        network = _with_variables(network, {name: fitted.node_data[name] for name in names})
        network = self._completed(network.with_weights(network.weights.new_tensor(weights)), record)
        return Comparison.of(model, network, record, _ROUGH * (record.motion or 1.0))

    def _squares(self, network: Network, accuracy: float) -> Tensor:
        weights = network.weights
        if weights.ndim > 1:  # each takes its own steps, whatever the others are
            samples = map(network._sample, range(weights.shape[:-1].numel()))
            found = torch.stack([self._squares(sample, accuracy) for sample in samples])
            return found.reshape(weights.shape[:-1])
        return self._errors(network, accuracy).square().sum().to(weights)

    def _errors(self, network: Network, accuracy: float) -> Tensor:
        (record, model), network = self._prepared(network), _in_float64(network)
        return model.errors(
            self._completed(network, record), record, accuracy * (record.motion or 1.0)
        )

    @torch.no_grad()
    def _rough(self, network: Network) -> float:
        try:
            return float(self._squares(network, _ROUGH))
        except DivergenceError:
            return np.inf

    def _starts(self, space: DesignSpace, network: Network) -> list[Network]:
        """The base, and the descent's largest changes: first the one that predicts better."""
        weights, starts = network.weights.cpu().numpy(), []
        for most in (0, _START_EDGES * network.num_nodes):
            own, keep = space.graph.weights.copy(), largest_changes(space, weights, most)
            own[keep] = weights[keep]
            starts.append(network.with_weights(network.weights.new_tensor(own)))
        return [*sorted(starts, key=self._rough), *[network] * (space.size <= 2000)]

    def _prepared(self, network: Network) -> tuple[Record, Model]:
        """The record and the model for these nodes. Every network of a run has the same ones."""
        known, names = self._joined, set(network.variables)
        same = known and known[0] is network.nodes and known[1] is network.node_data
        if not (known and same and known[2] == names):
            one = _in_float64(network._sample(0) if network.weights.ndim > 1 else network)
            record, rate = self._read(one)
            record = record.without_jumps()
            model = Model.of(rate, self._completed(one, record), record)
            known = self._joined = network.nodes, network.node_data, names, record, model
        return known[3:]


def base_network(space: DesignSpace) -> Network:
    """The base, with the variables at their starts."""
    starts = {name: own.start for name, own in space._variables.items()}
    return _with_variables(Network.from_graph(space.graph), starts)


def _with_variables(network: Network, values: Mapping[str, Array]) -> Network:
    tensors = {name: network.weights.new_tensor(own) for name, own in values.items()}
    return replace(network, variables={**network.variables, **tensors})


def _in_float64(network: Network) -> Network:
    """An error is a small difference of two states, of which float32 would keep few digits."""
    variables = {name: values.double() for name, values in network.variables.items()}
    return replace(network, weights=network.weights.double(), variables=variables)
