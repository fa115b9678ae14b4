"""Laplacian solvers and eigensolvers. Only the modules that say so import torch."""
