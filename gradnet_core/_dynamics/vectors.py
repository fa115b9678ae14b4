"""Loops over flat arrays for the compiled steps, translated as `compiler.translation` describes."""

from gradnet_core._dynamics.compiler.translation import Floats


def copy(to: Floats, x: Floats, n: int) -> None:
    for i in range(n):
        to[i] = x[i]


def clear(to: Floats, n: int) -> None:
    for i in range(n):
        to[i] = 0.0


def add(to: Floats, a: float, x: Floats, n: int) -> None:
    for i in range(n):
        to[i] += a * x[i]


def multiply(to: Floats, a: float, x: Floats, n: int) -> None:
    for i in range(n):
        to[i] *= a * x[i]


def dot(x: Floats, y: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += x[i] * y[i]
    return total


def dot_of_differences(a: Floats, b: Floats, c: Floats, d: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += (a[i] - b[i]) * (c[i] - d[i])
    return total


def mean_size(x: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += abs(x[i])
    return total / n


def mean_square_error(
    error: Floats, x: Floats, y: Floats, atol: Floats, least: float, rtol: float, n: int
) -> float:
    total = 0.0
    for i in range(n):
        share = error[i] / (atol[i] + least + rtol * max(abs(y[i]), abs(x[i])))
        total += share * share + 0 * y[i]  # NaN if y is infinite
    return total / n


def combine(
    to: Floats, start: Floats, h: float, weights: Floats, rows: Floats, count: int, n: int
) -> None:
    """start + h Σ weights[j] · (row j), three rows at a time. `start` may not be `to`."""
    j = 0
    while j < count:
        second, third = min(j + 1, count - 1), min(j + 2, count - 1)
        a, x = h * weights[j], rows[j * n :]
        b, y = h * weights[second] * (second > j), rows[second * n :]
        c, z = h * weights[third] * (third > second), rows[third * n :]
        if j == 0:
            for i in range(n):
                to[i] = start[i] + (a * x[i] + b * y[i] + c * z[i])
        else:
            for i in range(n):
                to[i] += a * x[i] + b * y[i] + c * z[i]
        j += 3


def recur(
    to: Floats, start: Floats, now: Floats, before: Floats, rate: Floats, first: Floats,
    row: Floats, h: float, n: int,
) -> None:  # fmt: skip
    """One row of `methods.chebyshev`."""
    mu, nu, a, g = row[0], row[1], h * row[2], h * row[3]
    for i in range(n):
        moved = mu * (now[i] - start[i]) + nu * (before[i] - start[i])
        to[i] = start[i] + (moved + a * rate[i] + g * first[i])
