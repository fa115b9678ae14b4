"""What a few trial calls tell about a user's objective, before a run starts."""

import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._composite.lagrangian import Composite
from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.finer import compile_at_once
from gradnet_core._errors import InputError, listing, note
from gradnet_core._function import FunctionObjective
from gradnet_core._network import Network
from gradnet_core._objective import Objective
from gradnet_core._seeding import drawing, watching
from gradnet_core._training.loss import no_gradient
from gradnet_core._training.parameters import JointEncoding
from gradnet_core._training.settings import Training

_DRAWS = 200  # at most, for a loss that draws numbers and has given the same value so far


def probe(space: DesignSpace, objective: Objective, train: Training, device: torch.device) -> None:
    """Find out whether the objective is random, and refuse or note what would mislead.

    An error in the user's own code is left for the run to meet, and to report with its place.
    """
    parts = [part for part in objective._parts() if _is_users(part)]
    if not parts and not space._variables:
        return
    try:
        with compile_at_once():
            _probe(space, objective, parts, train, device)
    except InputError:
        raise
    except Exception:
        return
    objective._probed = True


def _probe(
    space: DesignSpace,
    objective: Objective,
    parts: list[Objective],
    train: Training,
    device: torch.device,
) -> None:
    # On a symmetric network, every draw of a failure might give the same value.
    encoding = JointEncoding(space, train, device)
    start = encoding.start(train.model_copy(update={"init": "mixed"}), None, {})
    template = encoding.network(start)
    flat = template._flat().detach().requires_grad_()
    network = template._from_flat(flat)
    start_objective(objective, space, train)
    composite = objective if isinstance(objective, Composite) else None
    for part in parts:
        with watching() as drew, drawing(1, device):
            value = part.value(network)
        leaves = list(_leaves(value))
        trained_by_value = composite or isinstance(part, FunctionObjective)
        if trained_by_value and value.isfinite() and not any(leaf is flat for leaf in leaves):
            raise no_gradient(part)
        _note_untrained(part, [leaf for leaf in leaves if leaf is not flat])
        part._random = _is_random(part, network, float(value.detach()), bool(drew))
        # Only torch gives each member of a group its own numbers.
        if part._random and drew == {"torch"} and isinstance(part, FunctionObjective):
            part.try_groups(network)
    objective._random = any(part._random for part in parts)
    for limit in composite.limits if composite else ():
        if any(part._random for part in limit.objective._parts()):
            raise InputError(
                f"the limit on {limit.label} is random, and no draw can show that its mean is met. "
                "Average it over fixed draws, made once outside the function, or make it a term "
                "of a sum.",
                "subject_to",
            )
    if space._variables:
        _require_read(objective, template)


def draws_per_call(objective: Objective) -> int:
    """How many draws one evaluation of a random objective averages."""
    leaves = [part for part in objective._parts() if part._random and _is_users(part)]
    return min((getattr(part, "group", 1) for part in leaves), default=1)


def start_objective(objective: Objective, space: DesignSpace, train: Training) -> None:
    """Get the objective ready for networks of this space, in the run's dtype."""
    for part in objective._parts():
        if isinstance(part, FunctionObjective):
            part.dtype = getattr(torch, train.dtype)
    objective.start(space)


def _is_users(part: Objective) -> bool:
    ours = type(part).__module__.startswith("gradnet_core.")
    return isinstance(part, FunctionObjective) or not ours


def _is_random(part: Objective, network: Network, first: float, drew: bool) -> bool:
    rounding = torch.finfo(network.weights.dtype).eps ** 0.4 * abs(first)

    def differs(seed: int) -> bool:
        with drawing(seed, network.weights.device):
            return abs(float(part.value(network).detach()) - first) > rounding

    if not np.isfinite(first):
        return drew
    if differs(1):
        note(
            f"The loss {part.name!r} gives another value at each call, so it counts as random. "
            "It has a generator or a state of its own, so the run cannot be repeated. Draw from "
            "torch.rand, numpy.random or random instead: those are seeded for each draw."
        )
        return True
    return drew and any(differs(seed) for seed in range(2, _DRAWS))


def _leaves(value: Tensor) -> Iterator[Tensor]:
    """The tensors that a backward pass from this one would give a gradient."""
    waiting, seen = [value.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [below for below, _ in node.next_functions]
            yield from [node.variable] if hasattr(node, "variable") else []


def _note_untrained(part: Objective, leaves: list[Tensor]) -> None:
    names = {id(value): name for name, value in _named_tensors(part)}
    found = [names[id(leaf)] for leaf in leaves if id(leaf) in names]
    found += [
        "(unnamed)" for x in leaves if isinstance(x, torch.nn.Parameter) and id(x) not in names
    ]
    if found:
        note(
            f"The loss {part.name!r} has parameters that nothing trains, which keep their values: "
            f"{listing(sorted(found), 8)}. Optimise node values with `variables`, or train them in "
            "a loop of your own with space.module(). To fix them, call requires_grad_(False)."
        )


def _named_tensors(part: Objective) -> Iterator[tuple[str, Any]]:
    function = inspect.unwrap(part.function) if isinstance(part, FunctionObjective) else part
    owner = getattr(function, "__self__", function)
    scope = {**getattr(function, "__globals__", {}), **getattr(owner, "__dict__", {}), "": owner}
    if inspect.isfunction(function):
        with suppress(ValueError):
            scope |= inspect.getclosurevars(function).nonlocals
    for name, value in scope.items():
        if isinstance(value, torch.nn.Module):
            yield from value.named_parameters(name)
        elif isinstance(value, Tensor):
            yield name, value


def _require_read(objective: Objective, template: Network) -> None:
    """A variable that nothing reads would be reported at its start, as if that were its optimum."""

    def loss(**changed: Tensor) -> float:
        network = replace(template, variables={**template.variables, **changed})
        with drawing(1, network.weights.device), warnings.catch_warnings(action="ignore"):
            return float(objective.evaluate(network, 0).loss.detach())

    usual = loss()
    for name, values in template.variables.items():
        try:
            if not math.isclose(loss(**{name: values * torch.nan}), usual, rel_tol=1e-6):
                continue
        except Exception:  # what chokes on NaN has read it
            continue
        raise InputError(
            f"neither the objective nor a limit reads it. Use network.node_values({name!r}) in a "
            "function of your own, or remove it.",
            f"variables.{name}",
        )
