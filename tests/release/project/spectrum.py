import torch


def resistance(network):
    eigenvalues = torch.linalg.eigvalsh(network.laplacian())
    return network.num_nodes * eigenvalues[..., 1:].reciprocal().sum(-1)
