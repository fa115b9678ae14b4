"""Every objective's bundled example gives on another device what it gives on the CPU."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

from devices.pretend import pretend_device
from gradnet_core._objectives import objective_names
from gradnet_core._training.optimize import solve
from gradnet_platform._problem.examples import examples
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task
from harness import gradnet, result_of

# The first example of each objective.
EXAMPLES = {load_problem(name).keys.objective.get("name"): name for name in reversed(examples())}
EXAMPLES["algebraic_connectivity"] = "les-miserables"
DEVICES = [
    pytest.param(pretend_device, id="pretend"),
    pytest.param(lambda: nullcontext("cuda"), id="cuda", marks=pytest.mark.gpu),
]


def test_the_pretend_device_refuses_what_cuda_refuses():
    with pretend_device() as device:
        away = torch.tensor([1.0, 2.0], device=device)
        assert (2 * away).cpu().tolist() == [2, 4]
        with pytest.raises(RuntimeError, match="two devices"):
            away + torch.ones(2)
        with pytest.raises((RuntimeError, TypeError), match="numpy"):
            away.numpy()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("radius", [0, 0.05])
@pytest.mark.parametrize("objective", objective_names())
def test_another_device_agrees_with_the_cpu(objective, radius, device):
    changes = {
        "train.steps": 1,
        "train.finish": False,
        "smoothing.radius": radius,
        "smoothing.batch_size": 2,
    }
    if objective == "kuramoto_synchrony":
        changes.update({"objective.horizon": 0.5, "objective.samples": 5})
    task = build_task(load_problem(EXAMPLES[objective], changes))

    def weights_on(name):
        result = solve(
            task.space,
            task.objective,
            task.train.model_copy(update={"device": name}),
            task.smoothing,
        )
        assert result.network.weights.device.type == name
        return np.append(result.network.weights.cpu().numpy(), result.value)

    with device() as name:
        there = weights_on(name)
    np.testing.assert_allclose(there, weights_on("cpu"), rtol=1e-5, atol=1e-8)


@pytest.mark.gpu
@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_gpus_share_a_batch_over_nccl(tmp_path):
    for shards in (1, 2):
        keys = [
            f"resources.shards={shards}",
            f"resources.workers={shards}",
            "resources.gpus=1",
            "train.steps=50",
            "train.finish=false",
        ]
        gradnet(
            "run",
            "quantum-internet",
            "--out",
            shards,
            *(f"--set={key}" for key in keys),
            cwd=tmp_path,
        )
    one, two = (result_of(tmp_path / name) for name in "12")
    assert two["value"] == pytest.approx(one["value"], rel=1e-6)
    assert [device.split()[0] for device in two["restarts"][0]["devices"]] == ["cuda", "cuda"]
