"""Small dense models. Vectors over samples are rows."""

import numpy as np
from numpy.typing import NDArray


def orthonormal(rows: NDArray, against: NDArray | None = None, tolerance: float = 1e-5) -> NDArray:
    """An orthonormal basis of what `rows` add to the span of the orthonormal `against`."""
    rows = rows.astype(np.float64)
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    basis = rows[lengths > 0] / lengths[lengths > 0, None]
    for _ in range(2):  # the second pass mends the rounding of the first
        if against is not None:
            basis = project_out(basis, against)
        values, directions = symmetric_eigen(basis @ basis.T)
        kept = values > tolerance**2
        basis = (directions[:, kept] / np.sqrt(values[kept])).T @ basis
    return basis


def symmetric_eigen(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """NumPy's solver may not converge where eigenvalues are nearly equal. The slower QR algorithm does."""
    try:
        return np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        from scipy.linalg import eigh

        return eigh(matrix, driver="ev")


def project_out(rows: NDArray, basis: NDArray) -> NDArray:
    return rows - (rows @ basis.T) @ basis


def intercept(n_samples: int) -> NDArray:
    return np.full((1, n_samples), n_samples**-0.5)
