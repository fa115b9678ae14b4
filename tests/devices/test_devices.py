"""Every objective's bundled example gives on another device what it gives on the CPU."""

import re
from contextlib import nullcontext

import networkx as nx
import pytest
import torch

from devices.pretend import pretend_device
from gradnet_core import GradNetError, Network, integrate
from gradnet_core._objectives import objective_names
from gradnet_platform._cluster.health import try_device
from gradnet_platform._jobs import gpu_tests
from harness import gradnet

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
@pytest.mark.parametrize("radius", gpu_tests.RADII)
@pytest.mark.parametrize("problem", sorted({*objective_names(), *gpu_tests.device_problems()}))
def test_another_device_agrees_with_the_cpu(problem, radius, device):
    with device() as name:
        assert "agrees" in gpu_tests.compare_with_cpu(problem, radius, name)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    "options", [{"noise": 0.3, "step": 0.1, "seed": 1}, {"method": "stiff"}, {"adjoint": True}]
)
def test_each_kind_of_integration_agrees_with_the_cpu(options, device):
    def value_and_slopes(place):
        network = Network.from_graph(nx.path_graph(3), device=place)
        weights = network.weights.requires_grad_()
        x = integrate(lambda t, x, net: -net.matvec(x), network, [1, 0, 2], [0, 0.3], **options)
        return [x.detach().cpu(), torch.autograd.grad(x[-1].sum(), weights)[0].cpu()]

    with device() as name:
        torch.testing.assert_close(value_and_slopes(name), value_and_slopes("cpu"))


def test_a_device_that_computes_otherwise_is_found_out(monkeypatch):
    dense = Network.dense

    def skewed(network):
        return dense(network) * (1.01 if network.weights.device.type == "meta" else 1)

    monkeypatch.setattr(Network, "dense", skewed)
    monkeypatch.setattr(torch.cuda, "get_device_name", str)
    with pretend_device() as name:
        with pytest.raises(GradNetError, match="from the CPU's"):
            gpu_tests.compare_with_cpu("logic_gate", 0, name)
        with pytest.raises(GradNetError, match="is wrong by"):
            try_device(name)


def test_a_card_that_cannot_compute_is_named_with_its_fix(monkeypatch):
    def no_compiler(*_):
        raise RuntimeError("Failed to find C compiler.\nPlease specify one.")

    with pytest.raises(GradNetError, match=r"cuda:99 failed to compute .* NVIDIA's driver"):
        try_device("cuda:99")
    monkeypatch.setattr(torch.cuda, "get_device_name", str)
    with pretend_device() as name:
        assert "correctly" in try_device(name)
        monkeypatch.setattr(torch, "bmm", no_compiler)
        with pytest.raises(GradNetError, match=r"find C compiler\.\)\. Install a C compiler"):
            try_device(name)


@pytest.mark.parametrize("case", dict(gpu_tests.BENCHMARK))
def test_each_case_of_the_benchmark_is_timed_on_both_devices(case, monkeypatch):
    monkeypatch.setattr(gpu_tests, "_TIMED_STEPS", 2)
    with pretend_device() as name:
        said = gpu_tests.compare_speed(case, 9, name)
    cpu, there, ratio = map(float, re.findall(r"(\S+) (?:ms|times)", said))
    assert ratio == pytest.approx(cpu / there, rel=0.1)


@pytest.mark.gpu
def test_the_doctor_passes_on_this_machines_gpus(tmp_path):
    said = gradnet("doctor", "--gpus", cwd=tmp_path, env={"RAY_API_SERVER_ADDRESS": ""}).stdout
    assert "agrees with the CPU" in said and "times the speed" in said
    assert ("two shards agree" in said) == (torch.cuda.device_count() > 1)
