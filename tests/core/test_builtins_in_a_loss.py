"""Every built-in objective can stand inside a user's loss."""

import pytest
import torch

from gradnet_core import optimize
from gradnet_core._objectives import objective_names
from gradnet_platform._jobs.gpu_tests import device_problems
from gradnet_platform._problem.task import build_task


@pytest.mark.parametrize("name", objective_names())
def test_it_is_callable_batched_and_differentiable(name):
    task = build_task(device_problems()[name])
    goal = next(part for part in task.objective._parts() if type(part).name == name)
    start = {"steps": 0, "init": "random", "finish": False}
    network = optimize(task.space, lambda net: net.weights.square().sum(), start).network
    random = torch.Generator().manual_seed(0)
    direction = network.weights * torch.randn(len(network.weights), generator=random).double()

    leaf = network.weights.clone().requires_grad_()
    value = goal(network.with_weights(leaf))
    slope = torch.autograd.grad(value, leaf)[0] @ direction
    step = 1e-6 * direction
    below, same, above = goal(
        network.with_weights(leaf.detach() + torch.stack([-step, 0 * step, step]))
    )
    assert float(same) == pytest.approx(float(value.detach()), rel=1e-6)
    assert float(slope) == pytest.approx(float(above - below) / 2e-6, rel=5e-3)
