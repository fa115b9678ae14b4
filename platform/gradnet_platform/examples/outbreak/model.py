"""An SIS outbreak that begins with one member of the club."""

import torch

from gradnet_core import integrate

INFECTION, RECOVERY = 0.4, 1.0


def sis(t, x, network):
    return INFECTION * (1 - x) * network.matvec(x) - RECOVERY * x


def infected(network):
    """The mean share of the members who are infected, over ten units of time."""
    x0 = torch.zeros(network.num_nodes)
    x0[network.nodes.index("0")] = 1.0
    x = integrate(sis, network, x0, torch.linspace(0, 10, 21))
    return x.mean(), {"infected_at_end": x[-1].mean()}
