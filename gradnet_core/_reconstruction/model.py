"""A model f(t, x, network), run on all the intervals of a record at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._dynamics.flows import integrate
from gradnet_core._errors import GradNetError, InputError, note
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._reconstruction.record import Record

Rate = Callable[[Tensor, Tensor, Network], Tensor]

_KEY = "objective.model"
_HELD_NUMBERS = 1 << 23  # kept for the gradient of one call of f
_WORTH_COMPILING = 50_000  # states in a batch: with fewer, a whole fit takes less than compiling
_CALLS = 4  # of f: with room for fewer, a gradient is found from checkpoints


@dataclass(frozen=True)
class Model:
    """`rate` takes a column of times and a row of states for each.

    Attributes:
        plain: Whether f takes such a batch as it is.
        width: How many numbers its gradient keeps for each row.
    """

    rate: Rate
    plain: bool
    width: int

    @classmethod
    def of(cls, f: Rate, network: Network, record: Record) -> "Model":
        """f as it is, or else mapped over the rows, whichever gives what it gives for each row."""
        rows = np.linspace(0, len(record.times) - 1, 4).astype(int)
        t, x = map(network.weights.new_tensor, (record.times[rows, None], record.filled[rows]))
        draws = np.random.default_rng(0).uniform(0.5, 1.5, len(network.weights))
        size = network.num_nodes / len(draws) / record.interval / 10 if len(draws) else 0.0
        network = network.with_weights(x.new_tensor(size * draws).requires_grad_())
        ways: list[Rate] = [f, partial(_mapped, f), partial(_row_by_row, f)]
        with torch.enable_grad():
            wanted, again = (_row_by_row(partial(_checked, f), t, x, network) for _ in range(2))
            if not wanted.requires_grad:
                raise InputError(
                    "f does not depend on the weights, or not through torch. Use network.matvec, "
                    "network.dense() or network.weights.",
                    _KEY,
                )
            if not torch.allclose(wanted, again, equal_nan=True):
                raise InputError(
                    "f draws random numbers. Leave the noise out: it is estimated from the record.",
                    _KEY,
                )
            rate = next((way for way in ways[:2] if _gives(wanted, way, t, x, network)), ways[2])
            more, fewer = (_kept(rate, t[:count], x[:count], network) for count in (4, 2))
        if rate is ways[2]:
            note(
                "The model is run on one sample at a time, which is slow. Write it with torch's "
                "functions, and with torch.where in place of an `if` on t or x."
            )
        return cls(rate, rate is f, max((more - fewer) // 2, network.num_nodes))

    def chunks(self, rows: int) -> list[slice]:
        """These rows, in batches whose gradients fit in memory."""
        size = max(2, _HELD_NUMBERS // self.width)
        return [slice(first, first + size) for first in range(0, rows, size)]

    def leads(
        self, network: Network, runs: tuple[Array, Array, Array], parts: int, tolerance: float
    ) -> Tensor:
        """How far each run has moved after each of its equal parts: shape (parts, runs, N).

        `runs` holds their first times, their lengths and their first states.
        """
        shares = np.linspace(0, 1, parts + 1)
        options: dict[str, Any] = {"rtol": 1e-14, "atol": tolerance, "first_step": 1.0}
        options["compile"] = "auto" if runs[2].size >= _WORTH_COMPILING else False
        options["adjoint"] = len(runs[0]) * self.width * _CALLS > _HELD_NUMBERS
        pieces = []
        for rows in self.chunks(len(runs[0])):
            times, lengths, states = (network.weights.new_tensor(part[rows]) for part in runs)
            rate = partial(self._rate_of_lead, times[:, None], lengths[:, None], states)
            pieces.append(integrate(rate, network, 0 * states, shares, **options)[1:])
        return torch.cat(pieces, 1)

    def errors(self, network: Network, record: Record, tolerance: float) -> Tensor:
        """Each value as predicted from the row before, less the recorded one; 0 if unknown."""
        rows, filled = np.flatnonzero(record.linked), record.filled
        runs = record.times[rows - 1], record.lengths[rows], filled[rows - 1]
        leads = self.leads(network, runs, 1, tolerance)[0]
        errors = record.distance(leads - leads.new_tensor(filled[rows] - filled[rows - 1]))
        errors = errors * errors.new_tensor(record.compared[rows])
        index = torch.tensor(rows, device=errors.device)
        return errors.new_zeros(filled.shape).index_copy(0, index, errors)

    def _rate_of_lead(
        self,
        times: Tensor,
        lengths: Tensor,
        states: Tensor,
        share: Tensor,
        lead: Tensor,
        network: Network,
    ) -> Tensor:
        """Time is a share of each run, so that runs of any length go together."""
        return lengths * self.rate(times + share * lengths, states + lead, network)


def _checked(f: Rate, t: Tensor, x: Tensor, network: Network) -> Tensor:
    try:
        rate = f(t, x, network)
    except GradNetError:
        raise
    except Exception as error:
        raise InputError(
            f"f(t, x, network) fails on a recorded state of shape {tuple(x.shape)}, with "
            f"{type(error).__name__}: {error}",
            _KEY,
        ) from error
    if not isinstance(rate, Tensor) or rate.shape != x.shape or rate.is_complex():
        got = f"{rate.dtype} of shape {tuple(rate.shape)}" if isinstance(rate, Tensor) else rate
        raise InputError(
            f"f(t, x, network) must return a real tensor of shape {tuple(x.shape)}, one rate for "
            f"each node, but returned {got!s:.60}.",
            _KEY,
        )
    return rate


def _mapped(f: Rate, t: Tensor, x: Tensor, network: Network) -> Tensor:
    rates: Tensor = torch.vmap(lambda time, state: f(time[0], state, network))(t, x)
    return rates


def _row_by_row(f: Rate, t: Tensor, x: Tensor, network: Network) -> Tensor:
    return torch.stack([f(time[0], state, network) for time, state in zip(t, x, strict=True)])


def _gives(wanted: Tensor, rate: Rate, t: Tensor, x: Tensor, network: Network) -> bool:
    """`x.mean()` or `dense() @ x` is right for one state, and may run on a batch, but wrongly."""
    try:
        rates = rate(t, x, network.with_weights(network.weights))
    except Exception:
        return False
    slack = 1e-11 * float(wanted.detach().nan_to_num(0, 0, 0).abs().max())
    return rates.shape == wanted.shape and torch.allclose(rates, wanted, 0, slack, equal_nan=True)


def _kept(rate: Rate, t: Tensor, x: Tensor, network: Network) -> int:
    sizes = []

    def count(tensor: Tensor) -> Any:
        sizes.append(tensor.numel())
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        rate(t, x.clone().requires_grad_(), network.with_weights(network.weights))
    return sum(sizes)
