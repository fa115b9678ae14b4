"""The swing equations of an invented grid. The state is (angles, frequencies) × paths × buses."""

import torch

from gradnet_core import integrate

DAMPING, PATHS = 0.5, 16


def swing(t, x, network):
    angle, frequency = x
    sines, cosines = angle.sin(), angle.cos()
    inflow = cosines * network.matvec(sines) - sines * network.matvec(cosines)
    surplus = network.node_values("power") + inflow - DAMPING * frequency
    return torch.stack([frequency, surplus / network.node_values("inertia")])


def gusts(t, x, network):
    """The power fluctuates, which shakes the frequencies and not the angles."""
    size = network.node_values("fluctuation") / network.node_values("inertia")
    return torch.stack([torch.zeros_like(size), size])[:, None]


def angle_stress(network):
    """The mean square of the angle across a line, once the start is forgotten."""
    x0 = torch.zeros(2, PATHS, network.num_nodes)
    x = integrate(swing, network, x0, torch.linspace(0, 15, 31), noise=gusts, step=0.05)
    angle, (source, target) = x[10:, 0], network.edges
    return (angle[..., source] - angle[..., target]).square().mean()
