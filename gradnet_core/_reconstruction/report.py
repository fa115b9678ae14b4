"""What a fit tells its user: numbers for each edge and node, metrics, and warnings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gradnet_core._deadline import out_of_time
from gradnet_core._design.alignment import find_edges
from gradnet_core._graph import Array, Graph
from gradnet_core._network import Network
from gradnet_core._reconstruction.fit import Fit
from gradnet_core._reconstruction.uncertainty import CLEAN, Uncertainty, forbidden, held_out_error

_FAR = 7  # standard deviations


@dataclass(frozen=True)
class Report:
    """`graph` has the fitted weights on every edge, with the columns for edges and for nodes."""

    graph: Graph
    metrics: dict[str, float]
    warnings: list[str]

    @classmethod
    def of(cls, fit: Fit) -> "Report":
        """The report of a fit that has run."""
        unknowns, found = fit.unknowns, Uncertainty.of(fit)
        count, template = unknowns.edges, unknowns.template
        undetermined = found.undetermined[:count]
        if coarse := _too_coarse(fit):
            undetermined = (unknowns.lower < unknowns.upper)[:count]
            found.stderr[:count][undetermined] += np.abs(fit.point - unknowns.base)[:count].max()
        edge_data = {"stderr": found.stderr[:count], "determined": 1.0 * ~undetermined}
        rows = (own[count:].reshape(-1, template.num_nodes) for own in (fit.point, found.stderr))
        node_data = {}
        for name, values, stderr in zip(unknowns.names, *rows, strict=True):
            node_data.update({name: values, f"{name}_stderr": stderr})
        edges, weights = unknowns.ends[:, :count], fit.point[:count]
        graph = Graph(template.nodes, edges, weights, template.directed, node_data, edge_data)
        measurement, dynamics = np.sqrt(fit.review.noise.levels).tolist()
        metrics = {
            "measurement_noise": measurement,
            "dynamical_noise": dynamics,
            "undetermined_edges": float(undetermined.sum()),
        }
        if not out_of_time() and (error := held_out_error(fit)) is not None:
            metrics["held_out_error"] = error
        warnings = [coarse] if coarse else [*_undetermined(fit, graph), *_misfits(fit, graph)]
        if not (fit.converged or coarse):
            warnings.append(
                "The fit ran out of time, so edges may be missing. Raise train.max_seconds."
                if out_of_time()
                else "The fit did not settle, so take its edges and error bars as rough."
            )
        return cls(graph, metrics, warnings)

    def columns(self, network: Network) -> tuple[dict[str, Array], int]:
        """The columns for this network's edges, and how many of those are far from the fit.

        Rules or pruning may have moved a weight since. Its error bar then grows by as much.
        """
        weights = network.weights.detach().cpu().numpy()
        own = Graph(network.nodes, network.edges.cpu().numpy(), weights, network.directed)
        places = find_edges(own, self.graph)
        fitted, stderr, determined = (
            np.r_[column, other][places]
            for column, other in zip(
                (self.graph.weights, *self.graph.edge_data.values()), (0, np.nan, 0), strict=True
            )
        )
        moved = np.abs(weights - fitted)
        far = (moved > 4 * stderr) & (moved > 1e-4 * np.abs(fitted).max(initial=0))
        return {"stderr": np.hypot(stderr, moved), "determined": determined}, int(far.sum())


def _too_coarse(fit: Fit) -> str | None:
    if not fit.lost:
        return None
    record = fit.record
    return (
        f"The record is too coarse to determine the network: from one sample to the next, "
        f"{record.interval:.3g} later, values change by {record.motion:.2g}, and the fit predicts "
        "little of that. Sample more often, and check the units. If the nodes are at rest, the "
        "record is only noise: record them while they move."
    )


def _undetermined(fit: Fit, graph: Graph) -> Iterator[str]:
    open_edges = np.flatnonzero(graph.edge_data["determined"] == 0)
    if not len(open_edges):
        return
    unknowns, record = fit.unknowns, fit.record
    candidates, values = len(unknowns.candidates), fit.last.after.count
    if values < 3 * candidates or values < 20 * record.values.shape[1]:
        why = (
            f"It is too short: it has {values:,} values to predict, for {candidates:,} candidate "
            "edges. Record for longer, add trials, or give fewer candidates."
        )
    elif fit.pace * record.interval > 3 and np.median(record.moves.std(0)) > 0.2 * record.spread:
        why = (
            f"It is too coarse: samples are {record.interval:.3g} apart, and the dynamics change "
            f"within {1 / fit.pace:.2g}. Sample more often."
        )
    else:
        why = (
            "Either nodes move too much alike, as locked oscillators do, or it is too short for "
            "its noise. Add trials from other starting states."
        )
    if not graph.weights.any():
        reach = np.median(graph.edge_data["stderr"][open_edges]) * fit.last.penalty**0.5
        yield (
            f"The record supports no edge, but cannot determine any that is weaker than about "
            f"{reach:.2g}. {why}"
        )
        return
    order = open_edges[np.argsort(-np.abs(graph.weights[open_edges]), kind="stable")]
    kept = np.count_nonzero(graph.weights[open_edges])
    yield (
        f"The record cannot determine {len(order):,} of {candidates:,} candidate edges, {kept:,} "
        f"of them in the result: {_named(graph, order)}. {why}"
    )


def _misfits(fit: Fit, graph: Graph) -> Iterator[str]:
    """Signs that the record was not made by this model, on a network within these rules."""
    last, review = fit.last, fit.review
    if review.noise.over(fit.record.interval) < (CLEAN * fit.record.motion) ** 2:
        return  # what is left is a simulation's own error
    if len(edges := forbidden(fit)):
        yield (
            f"The record asks for weights that the rules forbid, on {_named(graph, edges)}. If "
            "couplings may be negative, set `weights: any` and `changes: any`. Or raise the cap."
        )
    if fit.persistence > 1:
        yield (
            "The errors carry over from sample to sample, so the model misses something: an input, "
            "a node, the edges' direction, or smoothing of the record. Error bars are "
            f"{fit.persistence**0.5:.1f} times as wide for it, but do not cover a wrong model."
        )
    errors = last.residuals[last.linear.samples, :, 0] / last.after.variance**0.5
    if last.joint and (shared := _shared(errors)) > 0.1:
        yield (
            f"The errors of different nodes go together (correlation about {shared:.2f}), as from "
            "a common input, or coupling that is faster than the sampling. Edges may stand in for "
            "that."
        )
    sizes = np.abs(errors)
    if far := np.count_nonzero(sizes > _FAR):
        row, node = np.unravel_index(sizes.argmax(), sizes.shape)
        yield (
            f"{far:,} value(s) lie far from the fit, most of all that of node "
            f"{str(graph.nodes[node])!r} at time {fit.record.times[row]:g}. If they are faults, "
            "make them missing values."
        )
    if not last.slopes.complete:
        yield (
            "In this model an edge acts far beyond its ends, which a record of this size leaves no "
            "memory to follow. Take the error bars as rough."
        )


def _shared(errors: Array) -> float:
    """The root mean square correlation between nodes, beyond what chance gives."""
    products, chance = np.square(errors.T @ errors), np.square(errors).T @ np.square(errors)
    apart = ~np.eye(len(products), dtype=bool)
    excess = (products - chance * (1 + 6 / np.sqrt(apart.sum())))[apart].sum()
    scale = np.sqrt(np.outer(products.diagonal(), products.diagonal()))[apart].sum()
    return float(np.sqrt(excess / scale)) if excess > 0 else 0.0


def _named(graph: Graph, edges: Array) -> str:
    return ", ".join(map(graph.edge_name, edges[:3])) + ", …" * (len(edges) > 3)
