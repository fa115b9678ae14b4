"""Objectives made of others: sums, failures, and limits."""
