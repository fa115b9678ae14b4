"""Fitting a network to a record of its dynamics, with the noise and an error bar on each edge."""
