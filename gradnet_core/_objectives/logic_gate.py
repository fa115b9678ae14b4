"""A small recurrent network that computes a logic gate."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import BeforeValidator, Field
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.maps import iterate
from gradnet_core._errors import InputError, listing, suggestion
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._validation import Count

_GATES = {"and": all, "or": any, "xor": lambda bits: sum(bits) % 2}
_MOST_INPUTS = 10  # the truth table has a row for each of their 2¹⁰ states
_DRIVE_FOR_TRUE = 2.0  # tanh of it is 0.96: clearly true, yet short of where tanh goes flat

Gate = Annotated[
    Literal["and", "or", "xor"],
    BeforeValidator(lambda word: word.lower() if isinstance(word, str) else word),
]


@dataclass
class LogicGate(Objective):
    """The ℓ₂ distance between a gate's truth table and the output of x ← tanh(A·x).

    The state starts with 0 or 1 on the `inputs` and 0 elsewhere, and the `output` node is read
    after `rounds` updates. By default these are the nodes A, B and O, or else the first two and
    the last. There is no bias, so a gate that is true when all its inputs are false cannot be had.
    """

    gate: Gate
    inputs: Annotated[list[str | int], Field(min_length=2, max_length=_MOST_INPUTS)] | None = None
    output: str | int | None = None
    rounds: Count = 2

    name = "logic_gate"
    batched = _stateless = True
    stages = 2

    def value(self, network: Network) -> Tensor:
        return self.evaluate(network, self.stages - 1).value

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        drive, wanted = self._drive(network)
        miss = drive.tanh() - wanted
        # A saturated output has no gradient, so the first stage fits what goes into its tanh.
        fitted = miss if stage else drive - _DRIVE_FOR_TRUE * wanted
        return Evaluation(fitted.square().sum(-1), torch.linalg.vector_norm(miss, dim=-1))

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        # Nearly equal weights start every hidden node as a function of all the inputs. One that
        # starts as their difference stays so, and the gate then remains linear.
        start = {"init_mix": 0.2}
        # Under a budget `smooth` holds a weight at zero, and here some must change their sign.
        crossing = {"parametrization": "square" if space.budget else "smooth"}
        descent = {"lr": 0.25, "schedule": "linear", "optimizer_options": {"betas": [0.9, 0.9]}}
        return {"train": {**start, **crossing, **descent, "steps": 400}}

    def check(self, space: DesignSpace) -> None:
        inputs, output = self.terminals(space.graph.nodes)
        lowest = np.r_[space.base + space.lower, space.graph.weights]
        if self.gate == "xor" and lowest.min() >= 0:
            raise InputError(
                "the xor gate needs weights of both signs. Set `weights: any` and `changes: any`.",
                "network.weights",
            )
        for node in inputs:
            if not _on_walks(space, [node], output, self.rounds).any():
                start, end = (str(space.graph.nodes[i]) for i in (node, output))
                raise InputError(
                    f"no walk of exactly {self.rounds} edge(s) leads from the input {start!r} to "
                    f"the output {end!r}. Add candidates, or change the number of rounds.",
                    "objective.rounds",
                )

    def start(self, space: DesignSpace) -> None:
        self._space = space

    def finish(self, network: Network) -> Array | None:
        """Undo the changes that cannot reach the output. An exact budget moves to the others."""
        space, weights = self._space, network.weights.detach().cpu().numpy()
        used = _on_walks(space, *self.terminals(network.nodes), self.rounds)
        change = np.where(used, weights - space.graph.weights, 0.0)
        spent = space.spent(space.graph.weights + change)
        if space.budget and space.budget.exact and spent:
            change *= space.spent(weights) / spent
        return np.asarray(space.graph.weights + change)

    def metrics(self, network: Network) -> dict[str, float]:
        table = self.truth_table(network)
        outputs = {f"output_{''.join(map(str, bits))}": found for bits, _, found in table}
        right = sum(round(found) == wanted for _, wanted, found in table)
        return {"rows_right": right, **(outputs if len(table) <= 8 else {})}

    def truth_table(self, network: Network) -> list[tuple[tuple[int, ...], int, float]]:
        """For each state of the inputs: their bits, the gate's answer and the network's."""
        drive, wanted = self._drive(network)
        rows = _rows(len(self.terminals(network.nodes)[0]))
        return list(zip(rows, wanted.int().tolist(), drive.tanh().tolist(), strict=True))

    def terminals(self, nodes: Sequence[Hashable]) -> tuple[list[int], int]:
        """The positions of the inputs and of the output."""
        position = {str(node): i for i, node in enumerate(nodes)}

        def find(name: object, key: str) -> int:
            if str(name) not in position:
                message = f"no node is called {str(name)!r}. {suggestion(name, position)}"
                raise InputError(message, f"objective.{key}")
            return position[str(name)]

        usual = ["A", "B"] if {"A", "B"} <= position.keys() else nodes[:2]
        inputs = [find(name, "inputs") for name in self.inputs or usual]
        last = "O" if "O" in position else nodes[-1]
        output = find(last if self.output is None else self.output, "output")
        if len({*inputs, output}) <= len(inputs):
            raise InputError(
                f"the inputs ({listing(nodes[i] for i in inputs)}) and the output "
                f"({str(nodes[output])!r}) must be different nodes. "
                "Name them with `inputs` and `output`.",
                "objective.inputs",
            )
        return inputs, output

    def _drive(self, network: Network) -> tuple[Tensor, Tensor]:
        """What the output's last tanh receives, shape (..., rows), and the gate's answers."""
        inputs, output = self.terminals(network.nodes)
        rows, like = _rows(len(inputs)), network.weights
        first = like.new_zeros((len(rows), network.num_nodes))
        first[:, inputs] = like.new_tensor(rows)
        first = first.reshape(len(rows), *[1] * (like.ndim - 1), -1)
        first = first.expand(-1, *like.shape[:-1], -1)
        state = iterate(lambda t, x, net: net.matvec(x).tanh(), network, first, self.rounds - 1)[-1]
        wanted = like.new_tensor([_GATES[self.gate](bits) for bits in rows])
        return network.matvec(state)[..., output].movedim(0, -1), wanted


def _rows(count: int) -> list[tuple[int, ...]]:
    return list(itertools.product((0, 1), repeat=count))


def _on_walks(space: DesignSpace, inputs: list[int], output: int, length: int) -> Array:
    """Whether each edge lies on a walk of exactly this length from an input to the output."""
    graph = space.graph
    reads = replace(graph, weights=np.ones(len(graph.weights))).to_scipy()
    everyone = np.arange(len(graph.nodes))
    reached, reaching = [np.isin(everyone, inputs)], [everyone == output]
    for _ in range(length - 1):
        reached.append(reads @ reached[-1] > 0)
        reaching.append(reads.T @ reaching[-1] > 0)
    used = np.zeros(len(graph.weights), bool)
    for source, target in [graph.edges] if graph.directed else [graph.edges, graph.edges[::-1]]:
        for before, after in zip(reached, reversed(reaching), strict=True):
            used |= before[source] & after[target]
    return used
