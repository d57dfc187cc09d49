"""Small systems of normal equations, in which an unknown that adds nothing is left out."""

import math

import numpy as np

from calgwas.kernels.compile import Array, inlined, kernel, step

SMALLEST_PIVOT = 1e-4  # of a term's sum of squares; under it the strata and the earlier terms explain it


@inlined
def add_times(factor: float, values: Array, out: Array) -> None:
    for term in range(len(out)):
        out[term] += factor * values[term]


@inlined
def dot(first: Array, second: Array) -> float:
    total = 0.0
    for term in range(len(first)):
        total += first[term] * second[term]
    return total


@step
def least_pivots(gram: Array, pivots: Array) -> None:
    typical = 0.0
    for a in range(len(pivots)):
        typical += gram[a, a] / len(pivots)
    for a in range(len(pivots)):
        pivots[a] = SMALLEST_PIVOT * max(gram[a, a], SMALLEST_PIVOT * typical)


@step
def solve(gram: Array, pivots: Array, slopes: Array) -> None:
    """`slopes` come in as the right side. The upper triangle of `gram` is used up."""
    size = len(slopes)
    for a in range(size):
        if gram[a, a] <= pivots[a]:
            gram[a, a] = np.inf
        for b in range(a + 1, size):
            share = gram[a, b] / gram[a, a]
            add_times(-share, gram[a, b:size], gram[b, b:size])
            slopes[b] -= share * slopes[a]
    for a in range(size - 1, -1, -1):
        slopes[a] = (slopes[a] - dot(gram[a, a + 1 : size], slopes[a + 1 :])) / gram[a, a]


@kernel
def whiten(gram: Array, pivots: Array, products: Array, lower: Array) -> None:
    """Fill in zeros with the triangle that makes the terms orthonormal. The other two are working space, for each."""
    least_pivots(gram, pivots)
    for a in range(len(pivots)):
        left = gram[a, a]
        for b in range(a):
            products[b] = dot(lower[b, : b + 1], gram[a])
            left -= products[b] ** 2
        if left > pivots[a]:
            lower[a, a] = 1 / math.sqrt(left)
            for b in range(a):
                add_times(-products[b] * lower[a, a], lower[b], lower[a, : b + 1])
