import torch

from gradnet_core import Network


def growth_rate(network: Network) -> torch.Tensor:
    """Of a small outbreak: a contact infects at the rate 0.3, and a full dose doubles recovery."""
    recovery = 1 + network.node_values("dose")
    rates: torch.Tensor = torch.linalg.eigvalsh(0.3 * network.dense() - torch.diag(recovery))
    return rates[-1]
