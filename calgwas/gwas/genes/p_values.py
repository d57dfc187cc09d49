"""From normal scores and their correlation to p-values, in logs: SKAT and SKAT-O."""

import numpy as np
from numpy.typing import NDArray

from calgwas.kernels.genes.tails import RHOS, quadratic_tails

MOST_WHOLE = 384  # scores; past this, only the leading directions are found one by one
BLOCK, DEPTH = 48, 4  # of the Krylov space that holds those


def skat(correlation: NDArray, weights: NDArray, scores: NDArray, burden: NDArray) -> NDArray:
    """(traits, 2) the log p of SKAT and of SKAT-O.

    correlation: (traits, scores, scores). weights: (traits, scores), 0 for a score that is not in the test.
    burden: (traits,) the weighted sum of the scores, as a z; NaN to take it from them.
    """
    used = np.flatnonzero(weights.any(axis=0))
    if not len(used):
        return np.full((len(weights), 2), np.nan)
    weights = weights / np.maximum(np.linalg.norm(weights, axis=1, keepdims=True), 1e-300)
    products = weights * (correlation @ weights[..., None])[..., 0]
    variance = np.maximum(products.sum(axis=1), 1e-9)
    along = products / np.sqrt(variance)[:, None]
    if len(used) <= MOST_WHOLE:
        own, c = weights[:, used], along[:, used]
        rest = correlation[:, used[:, None], used] * own[:, :, None] * own[:, None] - c[:, :, None] * c[:, None]
        eigenvalues, vectors = np.linalg.eigh(rest)
        leans = (c[:, None] @ vectors)[:, 0] ** 2
    else:
        eigenvalues, leans = np.stack([_leading(*one) for one in zip(correlation, weights, along, strict=True)], axis=1)
    weighted, log_p = weights * scores, np.empty((len(weights), 2))
    burden = np.where(np.isnan(burden), weighted.sum(axis=1) / np.sqrt(variance), burden)
    observed = np.column_stack([(weighted**2).sum(axis=1), burden, variance])
    quadratic_tails(np.maximum(eigenvalues, 0), np.ascontiguousarray(leans), observed, np.empty(len(RHOS)), log_p)
    return np.where(weights.any(axis=1, keepdims=True), log_p, np.nan)


def _leading(correlation: NDArray, weights: NDArray, along: NDArray) -> NDArray:
    """(2, directions) eigenvalues and leans. Equal eigenvalues with the right two moments stand for the lesser ones."""

    def times(vectors: NDArray) -> NDArray:
        return (vectors * weights) @ correlation * weights - np.outer(vectors @ along, along)

    blocks = [np.vstack([along, np.random.default_rng(0).standard_normal((BLOCK - 1, len(along))) * (weights != 0)])]
    for _ in range(DEPTH):
        blocks.append(np.linalg.qr(times(blocks[-1]).T)[0].T)
    basis = np.linalg.qr(np.vstack([along, *blocks[1:]]).T)[0].T
    values, vectors = np.linalg.eigh(times(basis) @ basis.T)
    total = weights @ weights - along @ along - values.sum()
    squares = np.einsum("ij,ij,j->i", correlation, correlation, weights**2) @ weights**2
    squares -= 2 * times(along[None])[0] @ along + (along @ along) ** 2 + values @ values
    count = int(np.clip(total**2 / max(squares, 1e-300), 1, len(along) - len(values)))
    found = np.zeros((2, len(along)))
    found[:, : len(values)] = values, (basis @ along @ vectors) ** 2
    found[0, -count:] = total / count
    return found[:, np.argsort(found[0])]
