import torch


def growth_rate(network):
    """Of a small outbreak: a contact infects at the rate 0.3, and a full dose doubles recovery."""
    recovery = 1 + network.node_values("dose")
    return torch.linalg.eigvalsh(0.3 * network.dense() - torch.diag(recovery))[-1]
