def sis(t, x, network):
    """x is the infected share at each node. The infected recover at rate 1."""
    return (1 - x) * network.matvec(x) - x
