"""Recorded phases, and how well a network of Kuramoto oscillators predicts each from the last."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics.coupled import kuramoto_pull, stiffness
from gradnet_core._dynamics.flows import integrate
from gradnet_core._dynamics.plan import rounded_up
from gradnet_core._dynamics.recompute import recomputed
from gradnet_core._errors import DivergenceError, InputError, listing
from gradnet_core._graph import Array, Graph, TimeSeries, as_floats
from gradnet_core._network import Network

_KEY = "objective.phases"
_BACKWARD_ANGLE = 0.5  # going back magnifies errors, so stop once the pulls have added up to this
_MOST_STEPS = 1024  # between two samples
_HELD_NUMBERS = 1 << 22  # intervals × steps × width in one call, which bounds the memory


def wrapped(angles: Any) -> Any:
    """Angles brought into [−π, π], as an array or a tensor. Small ones keep all their digits."""
    return angles - 2 * math.pi * (angles / (2 * math.pi)).round()


@dataclass(frozen=True, eq=False)
class Recording:
    """One row for each interval between samples, in a frame that turns at the mean frequency.

    Attributes:
        first: The phases as the interval starts.
        lengths: How long it lasts, shape (T, 1).
        pulled: How far each phase moved beyond its own drift, on the circle.
    """

    first: Array
    lengths: Array
    pulled: Array
    frequencies: Array

    @classmethod
    def join(cls, series: TimeSeries, frequencies: Any, table: Graph) -> "Recording":
        """The series in the order of the table's nodes, matched by name."""
        times, phases = _checked(series)
        column = {str(name): i for i, name in enumerate(series.nodes)}
        names = [str(node) for node in table.nodes]
        if missing := [name for name in names if name not in column]:
            fix = "Record every node, under the name that the network gives it."
            raise InputError(f"there is no column for node {listing(missing)}. {fix}", _KEY)
        if len(names) < len(series.nodes):
            strangers = listing(sorted(column.keys() - set(names))) or "the same name twice"
            fix = "Keep one column for each node of the network."
            raise InputError(f"some columns match no node: {strangers}. {fix}", _KEY)
        phases, lengths = phases[:, [column[name] for name in names]], np.diff(times)[:, None]
        omega = table.node_values(frequencies, "objective.frequencies")
        pulled = wrapped(np.diff(phases, axis=0) - omega * lengths)
        return cls(wrapped(phases[:-1]), lengths, pulled, omega - omega.mean())

    @cached_property
    def pulls(self) -> Array:
        """In each interval, the root mean square rate at which the coupling moved the phases."""
        return np.asarray(np.sqrt(np.square(self.pulled / self.lengths).mean(1)))

    @cached_property
    def back(self) -> Array:
        """How far back from its end each interval is run: half way, unless it is long."""
        return np.minimum(self.lengths / 2, _BACKWARD_ANGLE / (self.pulls.max() or 1e-300))

    def mismatch(self, network: Network, reach: float) -> Tensor:
        """How far the run forwards from each sample misses the run back from the next: (T, N).

        It is zero where the prediction error is. But noise in a sample dies away going forwards,
        so that prediction favours too strong a coupling. Going back it grows, which evens that out.
        """
        leads = self._leads(network, *self._both_ways, reach)
        forwards, backwards = leads.chunk(2)
        return wrapped(forwards - backwards - leads.new_tensor(self.pulled))

    def errors(self, network: Network, reach: float | None = None) -> Tensor:
        """Predicted less recorded phases on the circle, by adaptive steps if no `reach`."""
        if reach:
            leads = self._leads(network, self.first, self.lengths, reach)
        else:
            options, weights = {"rtol": 1e-10, "atol": 1e-12}, network.weights.detach().double()
            leads = self._flow(network, self.first, self.lengths, options, weights)[0]
        return wrapped(leads - leads.new_tensor(self.pulled))

    @cached_property
    def _both_ways(self) -> tuple[Array, Array]:
        last = wrapped(self.first + self.lengths * self.frequencies + self.pulled)
        return np.vstack([self.first, last]), np.vstack([self.lengths - self.back, -self.back])

    def _leads(self, network: Network, first: Array, lengths: Array, reach: float) -> Tensor:
        """Each run's lead over free drift, by RK4 steps of at most `reach` over the fastest rate.

        Runs that need about as many steps go as one batch, so a long gap does not slow the others.
        """
        rate = math.hypot(rounded_up(stiffness(network)), float(np.ptp(self.frequencies)))
        needed = np.ceil(np.abs(lengths[:, 0]) * rate / reach).clip(min=1)
        if needed.max() > _MOST_STEPS:
            raise DivergenceError(
                f"an interval of {self.lengths.max():.3g} between samples is too long for rates of "
                f"{rate:.3g}. Check that times, frequencies and weights share one unit of time."
            )
        groups = np.ceil(np.log2(needed) / 2)
        width = network.num_nodes + min(len(network.weights), 4 * network.num_nodes)
        whole = needed.sum() * width <= _HELD_NUMBERS
        order, parts = list[Array](), list[Tensor]()
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            steps = int(needed[rows].max())
            count = min(len(rows), math.ceil(len(rows) * steps * width / _HELD_NUMBERS))
            for chunk in np.array_split(rows, count):
                run = partial(
                    self._flow, network, first[chunk], lengths[chunk], {"step": 1 / steps}
                )
                parts += run(network.weights) if whole else recomputed(run, network.weights)
                order.append(chunk)
        return torch.cat(parts)[np.argsort(np.concatenate(order))] if parts[1:] else parts[0]

    def _flow(
        self, network: Network, first: Array, lengths: Array, options: Any, weights: Tensor
    ) -> tuple[Tensor]:
        phases, spans, drift = map(weights.new_tensor, (first, lengths, lengths * self.frequencies))

        def rate(share: Tensor, lead: Tensor, network: Network) -> Tensor:
            """Time is a share of each run, so that runs of any length go together."""
            return spans * kuramoto_pull(torch.addcmul(phases, share, drift) + lead, network)

        start = torch.zeros_like(phases)
        return (integrate(rate, network.with_weights(weights), start, [0, 1], **options)[-1],)


def _checked(series: TimeSeries) -> tuple[Array, Array]:
    times, phases = as_floats(series.times), as_floats(series.values)
    if times.ndim != 1 or len(times) < 2 or phases.shape != (len(times), len(series.nodes)):
        raise InputError(
            f"needs two or more rows, each with a time and {len(series.nodes)} phases, but has "
            f"{times.size} times and phases of shape {phases.shape}.",
            _KEY,
        )
    if len(wrong := np.flatnonzero(~(np.diff(times) > 0) | ~np.isfinite(np.diff(times)))):
        before, after = times[wrong[0] : wrong[0] + 2]
        raise InputError(f"time {after:g} follows {before:g}. Give finite, rising times.", _KEY)
    if not np.isfinite(phases).all():
        row, node = np.argwhere(~np.isfinite(phases))[0]
        raise InputError(
            f"node {str(series.nodes[node])!r} has no finite phase at time {times[row]:g}. Fill it "
            "in, or take that row out.",
            _KEY,
        )
    return times, phases
