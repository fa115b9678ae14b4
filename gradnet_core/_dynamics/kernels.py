"""A plan's steps and their exact adjoint, compiled for the CPU.

Node i moves at driveᵢ + freeᵢ Σⱼ Aᵢⱼ (cᵢsⱼ − sᵢcⱼ). With `bend` 1, s and c are the sine and cosine
of the state, which is Kuramoto's model. With `bend` 0 they are the state and 1, which is diffusion.
A is `matrix` unless that is empty, and otherwise `weights` on `edges`.
"""

import numpy as np
from numba import njit

from gradnet_core._graph import Array

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_compile = njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")


@_compile
def advance(
    stages: Array,
    starts: Array,
    matrix: Array,
    edges: Array,
    weights: Array,
    directed: bool,
    free: Array,
    bend: float,
    drive: Array,
    states: Array,
    tape: Array,
) -> None:
    """Fill `states`, one row a step, from its first row.

    `tape` receives s and c at each stage and, with a matrix, each node's pull on itself.
    """
    n = len(drive)
    now, before, rate, first = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for step in range(len(starts) - 1):
        for i in range(n):
            now[i] = before[i] = 0.0  # measured from the step's first state
        for m in range(starts[step], starts[step + 1]):
            s, c, own = tape[0, m], tape[1, m], tape[2, m]
            for i in range(n):
                x = states[step, i] + now[i]
                s[i], c[i] = (np.sin(x), np.cos(x)) if bend else (x, 1.0)
                rate[i] = 0.0
            for i in range(len(matrix)):
                row, sines, cosines = matrix[i], 0.0, 0.0
                for j in range(n):
                    sines += row[j] * s[j]
                    cosines += row[j] * c[j]
                rate[i] = c[i] * sines - s[i] * cosines
                own[i] = c[i] * cosines + bend * s[i] * sines
            for e in range(len(weights)):
                u, v = edges[0, e], edges[1, e]
                pull = weights[e] * (c[v] * s[u] - s[v] * c[u])
                rate[v] += pull
                if not directed:
                    rate[u] -= pull
            mu, nu, a, g = stages[m, 0], stages[m, 1], stages[m, 2], stages[m, 3]
            for i in range(n):
                speed = drive[i] + free[i] * rate[i]
                if m == starts[step]:
                    first[i] = speed
                now[i], before[i] = mu * now[i] + nu * before[i] + a * speed + g * first[i], now[i]
        for i in range(n):
            states[step + 1, i] = states[step, i] + now[i]


@_compile
def retrace(
    stages: Array,
    starts: Array,
    transposed: Array,
    edges: Array,
    weights: Array,
    directed: bool,
    free: Array,
    bend: float,
    tape: Array,
    by_state: Array,
    by_rate: Array,
    by_weight: Array,
) -> None:
    """Carry the gradients in `by_state` back to its first row.

    `by_rate` receives the gradient by each stage's rate, from which a matrix's gradient is one
    product. On edges, `by_weight` receives the gradient itself.
    """
    n = len(free)
    later, now, before, first = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    pushed, with_c, with_s = np.zeros(n), np.zeros(n), np.zeros(n)
    for step in range(len(starts) - 2, -1, -1):
        for i in range(n):
            later[i], now[i], first[i] = by_state[step + 1, i], 0.0, 0.0
            by_state[step, i] += later[i]
        for m in range(starts[step + 1] - 1, starts[step] - 1, -1):
            s, c, own, slope = tape[0, m], tape[1, m], tape[2, m], by_rate[m]
            mu, nu, a, g = stages[m, 0], stages[m, 1], stages[m, 2], stages[m, 3]
            for i in range(n):
                first[i] += g * later[i]
                slope[i] = free[i] * (a * later[i] + (first[i] if m == starts[step] else 0.0))
                now[i], before[i] = now[i] + mu * later[i], nu * later[i]
                pushed[i], with_c[i], with_s[i] = 0.0, slope[i] * c[i], slope[i] * s[i]
            for j in range(len(transposed)):
                column, cosines, sines = transposed[j], 0.0, 0.0
                for i in range(n):
                    cosines += column[i] * with_c[i]
                    sines += column[i] * with_s[i]
                pushed[j] = c[j] * cosines + bend * s[j] * sines - slope[j] * own[j]
            for e in range(len(weights)):
                u, v = edges[0, e], edges[1, e]
                felt = slope[v] if directed else slope[v] - slope[u]
                by_weight[e] += felt * (c[v] * s[u] - s[v] * c[u])
                push = felt * weights[e] * (c[v] * c[u] + bend * s[v] * s[u])
                pushed[u] += push
                pushed[v] -= push
            for i in range(n):
                by_state[step, i] += pushed[i]
                later[i], now[i] = now[i] + pushed[i], before[i]
