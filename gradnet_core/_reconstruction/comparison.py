"""A network's predictions beside the record, for a picture."""

from dataclasses import dataclass

import numpy as np

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._reconstruction.model import Model
from gradnet_core._reconstruction.record import Record

_SAMPLES, _POINTS = 80, 160


@dataclass(frozen=True)
class Comparison:
    """Each node's own drift is taken out of all of these.

    Attributes:
        recorded, predicted: Each change from one sample to the next.
        times, values: The last samples of the record.
        run_times, run: The model's free run from the first of those, unless it blows up.
    """

    recorded: Array
    predicted: Array
    times: Array
    values: Array
    run_times: Array
    run: Array

    @classmethod
    def of(cls, model: Model, network: Network, record: Record, tolerance: float) -> "Comparison":
        """The comparison for this network."""
        recorded = record.moves[record.compared]
        errors = model.errors(network, record, tolerance).cpu().numpy()[record.compared]
        last = int(np.flatnonzero(record.linked)[-1])
        first = max(int(np.flatnonzero(~record.linked[:last])[-1]), last - _SAMPLES)
        times, start = record.times[first : last + 1], record.filled[first : first + 1]
        run_times = np.linspace(times[0], times[-1], _POINTS + 1)
        try:
            leads = model.leads(
                network, (times[:1], np.ptp(times)[None], start), _POINTS, tolerance
            )
            run = np.vstack([start, start + leads[:, 0].cpu().numpy()])
        except DivergenceError:
            run, run_times = start, run_times[:1]
        values, run = (
            states - np.outer(clock - times[0], record.drift) - start * record.circular
            for states, clock in ((record.values[first : last + 1], times), (run, run_times))
        )
        return cls(recorded, recorded + errors, times, values, run_times, run)
