"""Small dense models. Vectors over samples are rows."""

import numpy as np
from numpy.typing import NDArray

LOGIT_BOUND = 15.0


def orthonormal(rows: NDArray, against: NDArray | None = None, tolerance: float = 1e-5) -> NDArray:
    """An orthonormal basis of what `rows` add to the span of the orthonormal `against`."""
    rows = rows.astype(np.float64)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    basis = rows[lengths > 0] / lengths[lengths > 0, None]
    for _ in range(2):  # the second pass mends the rounding of the first
        if against is not None:
            basis = project_out(basis, against)
        values, directions = np.linalg.eigh(basis @ basis.T)
        kept = values > tolerance**2
        basis = (directions[:, kept] / np.sqrt(values[kept])).T @ basis
    return basis


def project_out(rows: NDArray, basis: NDArray) -> NDArray:
    return rows - (rows @ basis.T) @ basis


def intercept(n_samples: int) -> NDArray:
    return np.full((1, n_samples), n_samples**-0.5)


def logistic_risk(case: NDArray, basis: NDArray, start: NDArray | None = None) -> NDArray:
    """Each sample's fitted risk. The first row of the orthonormal basis is the intercept.

    A weak ridge keeps the fit finite where a group has no case. `start` is the risk under a similar model.
    """
    start = np.full(len(case), case.mean()) if start is None else start
    ridge = np.r_[0, np.full(len(basis) - 1, 0.05 / len(case))]
    weights = basis @ np.log(start / (1 - start))
    for _ in range(50):
        risk = 1 / (1 + np.exp(-np.clip(weights @ basis, -LOGIT_BOUND, LOGIT_BOUND)))
        information = (basis * (risk * (1 - risk))) @ basis.T + np.diag(ridge)
        step = np.linalg.solve(information, basis @ (case - risk) - ridge * weights)
        largest = np.abs(step @ basis).max()
        if largest < 1e-4:
            break
        weights += step / max(1, largest / 3)
    return risk
