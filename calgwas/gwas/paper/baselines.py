"""What the paper compares with: regression, alone or on components or factors, and an exact linear mixed model."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.fit import Baseline
from calgwas.gwas.linear import intercept, orthonormal, project_out

LOG_RATIOS = np.linspace(-11.5, 11.5, 231)  # of the genetic variance to the noise
AROUND_THE_NULL = 0.1 * np.sinh(np.linspace(-5, 5, 81))
SMALLEST_REMAINDER = 1e-5


def find_factors(copies: NDArray, count: int, seed: int) -> NDArray:
    from sklearn.decomposition import FactorAnalysis

    return FactorAnalysis(count, random_state=seed % 2**32).fit_transform(copies.T.astype(np.float64)).T


def dense_kinship(blocks: Iterable[NDArray], n_samples: int) -> NDArray:
    """Of centred copies, as GEMMA's default is. Only the lower triangle is filled."""
    from scipy.linalg.blas import ssyrk

    kinship = np.zeros((n_samples, n_samples), np.float32, order="F")
    for copies in blocks:
        rows = copies - copies.mean(axis=1, keepdims=True, dtype=np.float32)
        kinship = ssyrk(1.0, rows.T, beta=1.0, c=kinship, lower=True, overwrite_c=True)
    return kinship / kinship.diagonal().mean()


def decompose(kinship: NDArray, measured: NDArray) -> Baseline:
    from scipy.linalg import eigh

    values, vectors = eigh(kinship[np.ix_(measured, measured)], lower=True, driver="evd", check_finite=False)
    return Baseline(np.ascontiguousarray(vectors.T), np.maximum(values, 0))


class LeastSquares:
    """Tests variants for one trait, at each of some weightings of the samples, and takes the one that REML favours.

    trait, fixed and the doses are all rotated, if there is a kinship.
    """

    def __init__(self, trait: NDArray, fixed: NDArray, weights: NDArray) -> None:
        self.weights, self.freedom = weights.astype(np.float32), len(trait) - len(fixed) - 1
        columns, squares, deviance = [], [], []
        for weight in weights:
            root = np.sqrt(weight)
            basis, triangle = np.linalg.qr((fixed * root).T)
            residual = project_out(trait * root, basis.T)
            columns.append(np.concatenate([residual[None], basis.T]) * root)
            squares.append(residual @ residual)
            deviance.append(2 * np.log(np.abs(triangle.diagonal())).sum() - np.log(weight).sum())
        self.columns, self.squares, self.deviance = np.array(columns, np.float32), np.array(squares), np.array(deviance)

    def null_deviance(self) -> NDArray:
        return (self.freedom + 1) * np.log(self.squares) + self.deviance

    def test(self, doses: NDArray) -> tuple[NDArray, NDArray]:
        """Each variant's beta and its standard error; NaN if the fixed effects explain it."""
        products = (doses @ self.columns.reshape(-1, doses.shape[1]).T).reshape(len(doses), *self.columns.shape[:2])
        total = ((doses * doses) @ self.weights.T).astype(np.float64)
        variation, score = total - (products[:, :, 1:].astype(np.float64) ** 2).sum(axis=2), products[:, :, 0]
        variation[variation <= SMALLEST_REMAINDER * total] = np.nan
        left = np.maximum(self.squares - score * (score / variation), 1e-12 * self.squares)
        best = np.nan_to_num(self.freedom * np.log(left) + np.log(variation) + self.deviance, nan=np.inf).argmin(axis=1)
        rows = np.arange(len(doses))
        return (score / variation)[rows, best], np.sqrt(left / variation / self.freedom)[rows, best]


def prepare(baseline: Baseline, trait: NDArray, covariates: NDArray) -> LeastSquares:
    constant, trait = intercept(len(trait)), trait - trait.mean()
    if len(baseline.values) == 0:
        fixed = np.concatenate([constant, orthonormal(np.concatenate([covariates, baseline.vectors]), constant)])
        return LeastSquares(trait, fixed, np.ones((1, len(trait))))
    fixed = np.concatenate([constant, orthonormal(covariates, constant)])
    rotated = (np.concatenate([trait[None], fixed]).astype(np.float32) @ baseline.vectors.T).astype(np.float64)

    def at(log_ratios: NDArray) -> LeastSquares:
        return LeastSquares(rotated[0], rotated[1:], 1 / (1 + np.exp(log_ratios)[:, None] * baseline.values))

    best = LOG_RATIOS[at(LOG_RATIOS).null_deviance().argmin()]
    return at(np.clip(best + AROUND_THE_NULL, LOG_RATIOS[0], LOG_RATIOS[-1]))


def student_log_p(t: NDArray, freedom: float) -> NDArray:
    """Two-sided. Past the smallest float, the first term of the incomplete beta function serves."""
    from scipy.special import betaln, stdtr

    p, x = 2 * stdtr(freedom, -np.abs(t)), freedom / (freedom + t * t)
    far = (
        freedom / 2 * np.log(x) - np.log(np.maximum(1 - x, 1e-300)) / 2 - np.log(freedom / 2) - betaln(freedom / 2, 0.5)
    )
    return np.where(p > 1e-300, np.log(np.maximum(p, 1e-300)), far)
