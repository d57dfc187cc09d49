"""Iterative solvers, which see the kinship only as a function that multiplies (vectors, samples) by it."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

MOST_LANCZOS_STEPS = 60
MOST_GRADIENT_STEPS = 200
TOLERANCE = 3e-3  # of the residual's length; it moves a z-score by about as much


def row_dots(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("ij,ij->i", first, second, dtype=np.float64)


def conjugate_gradients(
    times: Callable[[NDArray, NDArray], NDArray], targets: NDArray, most_steps: int = MOST_GRADIENT_STEPS
) -> tuple[NDArray, bool]:
    """Solve one system for each row, and say whether all converged. `times` is given vectors and their row numbers."""
    solutions, residuals, directions = np.zeros_like(targets), targets.copy(), targets.copy()
    squares = row_dots(targets, targets)
    goal = TOLERANCE**2 * squares
    for _ in range(most_steps):
        active = np.flatnonzero(squares > goal)
        if len(active) == 0:
            break
        direction = directions[active]
        image = times(direction, active)
        length = (squares[active] / row_dots(direction, image)).astype(targets.dtype)[:, None]
        solutions[active] += length * direction
        residual = residuals[active] - length * image
        previous, squares[active] = squares[active], row_dots(residual, residual)
        residuals[active] = residual
        directions[active] = residual + (squares[active] / previous).astype(targets.dtype)[:, None] * direction
    return solutions, bool((squares <= goal).all())


def spectra(times: Callable[[NDArray], NDArray], starts: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """After each Lanczos step, nodes and weights (rows, steps) such that vᵀ f(K) v ≈ Σ weight × f(node), for unit v."""
    current = starts / np.sqrt(row_dots(starts, starts)).astype(starts.dtype)[:, None]
    previous, coupling = np.zeros_like(current), np.zeros(len(starts))
    tridiagonal = np.zeros((len(starts), MOST_LANCZOS_STEPS + 1, MOST_LANCZOS_STEPS + 1))
    for step in range(MOST_LANCZOS_STEPS):
        image = times(current)
        tridiagonal[:, step, step] = diagonal = row_dots(current, image)
        nodes, vectors = np.linalg.eigh(tridiagonal[:, : step + 1, : step + 1])
        yield np.maximum(nodes, 0), vectors[:, 0] ** 2
        image = (image - diagonal[:, None] * current - coupling[:, None] * previous).astype(starts.dtype)
        coupling = np.sqrt(row_dots(image, image))
        coupling[coupling < 1e-5] = 0  # this row's space is spent, and its quadrature exact
        tridiagonal[:, step + 1, step] = coupling
        previous, current = current, image / np.where(coupling > 0, coupling, np.inf).astype(starts.dtype)[:, None]
