"""From a user's f(t, x, network) to machine code for it and for its vector-Jacobian product.

    tracing (recording, call_log) → lowering (formulas, reductions, indexing)
    → loops → source → translation → machine

The code is made by llvmlite, which is Numba's own back end. Going to it directly takes tenths of a
second for a model, where Numba's type inference takes several seconds.
"""
