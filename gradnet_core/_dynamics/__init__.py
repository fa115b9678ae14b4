"""Differentiable dynamics on a network: flows, maps, and the kernels of the built-in models."""
