"""Dense relatives, as in mice, crops and herds: the mixed model's P itself, for each variant's own variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.components import Kinship, top_directions
from calgwas.gwas.linear import orthonormal, positive_inverse, project_out, symmetric_eigen
from calgwas.gwas.relatives.pairs import Pairs
from calgwas.kernels.vectors import FLOATS

MOST_SAMPLES_WHOLE = 3200  # past this, only the kinship's leading directions are kept
LEADING_DIRECTIONS = 250


@dataclass(frozen=True, eq=False)
class DenseKinship:
    directions: NDArray  # (directions, samples) orthonormal; no rows if the kinship is whole
    # For each group, and then for none: the lower triangle of the kinship without it.
    without: Sequence[NDArray] | NDArray
    rest: NDArray  # (groups + 1,) its mean eigenvalue off the directions

    @property
    def is_whole(self) -> bool:
        return len(self.directions) == 0

    def matrix(self, group: int) -> NDArray:
        """Only the lower triangle is filled."""
        size = len(self.directions) or self.directions.shape[1]
        matrix = np.zeros((size, size), np.float32)
        matrix[np.tri(size, dtype=bool)] = self.without[group]
        return matrix


@dataclass(frozen=True)
class MixedModel:
    """A trait's covariance, over its samples: genetic × root K root + noise × I."""

    measured: NDArray
    root: NDArray  # of each sample's weight
    genetic: float
    noise: float


def dense_kinship(kinship: Kinship, rng: np.random.Generator, at_once: int) -> DenseKinship:
    n_samples, sizes = kinship.n_samples, np.r_[kinship.group_sizes, 0]
    if n_samples <= MOST_SAMPLES_WHOLE:
        directions, shares = np.zeros((0, n_samples), np.float32), kinship.triangles(at_once)
    else:
        directions = top_directions(kinship, LEADING_DIRECTIONS, rng, steps=3).vectors[:LEADING_DIRECTIONS]
        pieces = np.array_split(directions, -(-len(directions) // FLOATS))
        projected = np.concatenate([kinship.shares(piece) @ directions.T for piece in pieces], axis=1)
        shares = projected[:, np.tri(len(directions), dtype=bool)]
    total, scales = shares.sum(axis=0), (sizes.sum() / (sizes.sum() - sizes)).astype(np.float32)
    precision = np.float32 if len(directions) else np.float16
    without = [((total - share) * scale).astype(precision) for share, scale in zip([*shares, 0], scales, strict=True)]
    # Scaled variants give a kinship whose trace is the number of samples.
    diagonal = np.cumsum(np.arange(1, len(directions) + 1)) - 1
    rest = [max(n_samples - some[diagonal].sum(), 0) / (n_samples - len(directions)) for some in without]
    return DenseKinship(directions, without, np.array(rest))


@lru_cache(maxsize=1)
def spectrum(kinship: DenseKinship, measured: bytes, roots: bytes, fixed: bytes) -> tuple[NDArray, NDArray]:
    """The whole genome's eigenvalues and eigenvectors, among some weighted samples and off their fixed effects."""
    samples, root = np.frombuffer(measured, bool), np.frombuffer(roots).astype(np.float32)
    basis = orthonormal(np.frombuffer(fixed).reshape(-1, len(root)) * root).astype(np.float32)
    lower = kinship.matrix(-1)[np.ix_(samples, samples)] * root * root[:, None]
    matrix = project_out(project_out(lower + np.tril(lower, -1).T, basis).T, basis)
    values, vectors = symmetric_eigen(matrix - basis.T @ basis)  # the fixed effects then come first
    return np.maximum(values[len(basis) :], 0).astype(np.float64), vectors[:, len(basis) :]


class Precision:
    """P, the inverse of that covariance off the fixed effects, as a matrix or a diagonal, less a few rows' product."""

    def __init__(self, kinship: DenseKinship, group: int, model: MixedModel, fixed: NDArray) -> None:
        """fixed: rows that span the fixed effects, times the roots."""
        self.whole, self.rows = kinship.is_whole, np.zeros((0, len(model.root)), np.float32)
        if self.whole:
            self.inverse = _inverse(kinship.matrix(group), model)
        else:
            self.inverse = 1 / (model.noise + np.float32(model.genetic * kinship.rest[group]) * model.root**2)
            values, vectors = symmetric_eigen(kinship.matrix(group))
            lengths = np.sqrt(model.genetic * np.maximum(values - kinship.rest[group], 0), dtype=np.float32)
            self._take_out((vectors * lengths).T @ kinship.directions.compress(model.measured, axis=1) * model.root, 1)
        self._take_out(orthonormal(fixed, tolerance=1e-3).astype(np.float32), 0)

    def _take_out(self, factors: NDArray, prior: float) -> None:
        """Woodbury's identity. With no prior precision, the factors are fixed effects."""
        images = self.times(factors)
        values, vectors = symmetric_eigen((images @ factors.T).astype(np.float64) + prior * np.eye(len(factors)))
        rows = (vectors / np.sqrt(np.maximum(values, 1e-9))).T.astype(np.float32) @ images
        self.rows = np.concatenate([self.rows, rows])

    def times(self, vectors: NDArray) -> NDArray:
        return (vectors @ self.inverse if self.whole else vectors * self.inverse) - (vectors @ self.rows.T) @ self.rows

    def between(self, first: NDArray, second: NDArray) -> NDArray:
        own = self.inverse[first, second] if self.whole else self.inverse[first] * (first == second)
        return own - np.einsum("ij,ij->j", self.rows[:, first], self.rows[:, second])

    def diagonal(self) -> NDArray:
        everyone = np.arange(self.rows.shape[1])
        return np.maximum(self.between(everyone, everyone), 1e-6)


def classes_of(links: Pairs, region_of: NDArray) -> NDArray:
    """Samples whose diagonal of P the leading directions get wrong alike: of one region, and with a relative or not."""
    return 2 * region_of + np.isin(np.arange(len(region_of)), np.r_[links.first, links.second])


def class_scales(wanted: NDArray, diagonal: NDArray, classes: NDArray) -> NDArray:
    """Each sample's factor, which gives its class the sum that is wanted."""
    return np.maximum(np.bincount(classes, wanted) / np.bincount(classes, diagonal).clip(1e-30), 1e-6)[classes]


def _inverse(kinship: NDArray, model: MixedModel) -> NDArray:
    covariance = kinship if model.measured.all() else kinship[np.ix_(model.measured, model.measured)]
    covariance *= np.float32(model.genetic) * model.root[:, None]
    covariance *= model.root
    covariance[np.diag_indices(len(covariance))] += np.float32(model.noise)
    return positive_inverse(covariance)
