"""Small dense models. Vectors over samples are rows."""

import ctypes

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
        values, directions = symmetric_eigen(np.dot(basis, basis.T))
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


def positive_inverse(lower: NDArray) -> NDArray:
    """Of the positive definite matrix with this lower triangle, and zeros above it. The triangle may be overwritten.

    SciPy's wrappers hold the interpreter's lock, so that threads would take turns. Its pointers to LAPACK do not.
    """
    from numba.extending import get_cython_function_address

    lower = np.ascontiguousarray(lower, np.float32)
    size, failure = ctypes.byref(ctypes.c_int(len(lower))), ctypes.c_int()
    for name in ("spotrf", "spotri"):
        address = get_cython_function_address("scipy.linalg.cython_lapack", name)
        routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)
        routine(b"U", size, lower.ctypes.data, size, ctypes.byref(failure))  # Fortran sees the transpose
        if failure.value:
            raise np.linalg.LinAlgError("a covariance is not positive definite")
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse


def project_out(rows: NDArray, basis: NDArray) -> NDArray:
    return rows - np.dot(rows, basis.T) @ basis  # `@` keeps the interpreter's lock where its result is small


def intercept(n_samples: int) -> NDArray:
    return np.full((1, n_samples), n_samples**-0.5)
