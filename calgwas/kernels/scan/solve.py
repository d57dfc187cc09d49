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
def eliminate(gram: Array, pivots: Array) -> None:
    """In the upper triangle, for as many unknowns as there are least pivots."""
    size = len(pivots)
    for a in range(size):
        if gram[a, a] <= pivots[a]:
            gram[a, a] = np.inf
        for b in range(a + 1, size):
            add_times(-gram[a, b] / gram[a, a], gram[a, b:size], gram[b, b:size])


@step
def substitute(gram: Array, slopes: Array) -> None:
    """After `eliminate`. `slopes` come in as the right side."""
    size = len(slopes)
    for a in range(size):
        add_times(-slopes[a] / gram[a, a], gram[a, a + 1 : size], slopes[a + 1 :])
    for a in range(size - 1, -1, -1):
        slopes[a] = (slopes[a] - dot(gram[a, a + 1 : size], slopes[a + 1 :])) / gram[a, a]


@inlined
def add_square(weight: float, row: Array, gram: Array) -> None:
    for term in range(len(row)):
        add_times(weight * row[term], row, gram[term])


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
