"""How many components are real: those that one half of the genome finds, and the other half confirms.

Noise is not confirmed, and nor is a direction that one region makes, such as an inversion. Relatives would be, so the
listed pairs' share is taken off first.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.ancestry.components import SPARE_DIRECTIONS, Directions, Kinship, top_directions, within_span
from calgwas.gwas.linear import project_out, symmetric_eigen
from calgwas.kernels.vectors import FLOATS

MOST_FOUND = 60
SAMPLES_PER_CANDIDATE = 4
LEAST_APART = 0.5  # of a rejected direction's square, that must lie off the components
PAIRS_MARGIN = 1.5  # on the pairs' share, which is known only roughly
TWINS = 0.75  # a relatedness between that of siblings and that of twins
MARGIN = 3.0  # in standard deviations, beyond the largest that chance gives among a half's candidates


@dataclass(frozen=True)
class _Half:
    """One half's leading directions, as the other half sees them."""

    vectors: NDArray  # (candidates, samples)
    images: NDArray  # by the whole kinship
    crossed: NDArray  # (candidates, candidates) their products through the other half's kinship
    own: NDArray  # (samples,) the diagonal of that kinship, off the candidates
    chance: float  # the standard deviation of such a product, for a direction of noise
    spike: float  # the largest eigenvalue of that kinship that the candidates lack, as an inversion's, over the samples

    def confirmed(self, pairs: NDArray, relatedness: NDArray) -> NDArray:
        """(directions, candidates) mixes of the candidates. pairs: (2, pairs)."""
        # Twins who are among the candidates have none of their diagonal left off them, so they get the usual one.
        own, twins = self.own.copy(), pairs[:, relatedness > TWINS]
        own[twins] = np.maximum(own[twins], np.median(own))
        shared = PAIRS_MARGIN * relatedness * own[pairs].mean(axis=0)
        of_pairs = self.vectors[:, pairs[0]] * shared @ self.vectors[:, pairs[1]].T
        excess = self.crossed - self.vectors * own @ self.vectors.T - of_pairs - of_pairs.T
        values, mixes = symmetric_eigen((excess + excess.T) / 2)
        diversity = (mixes.T @ self.vectors) ** 2 @ self.own / self.own.mean()
        size = len(values)
        of_noise = (np.sqrt(2 * size) + MARGIN) * self.chance * np.maximum(diversity, 1)
        return mixes.T[values > of_noise + (size + MARGIN * np.sqrt(2 * size)) * self.spike]


@dataclass(frozen=True)
class Candidates:
    halves: list[_Half]
    size: int  # that each half was asked for
    n_samples: int

    def leading(self, count: int) -> Directions:
        """Whether they are confirmed or not."""
        return self._joined([np.eye(len(half.vectors)) for half in self.halves], count)

    def confirmed(self, pairs: NDArray, relatedness: NDArray) -> Directions:
        mixes = [half.confirmed(pairs, relatedness) for half in self.halves]
        found = self._joined(mixes, max(map(len, mixes), default=0))
        if not len(found.values):
            return found
        # An inversion whose frequency differs by ancestry would enter the components once for each of its variants.
        others = [
            project_out(np.eye(len(half.vectors)), mix) @ half.vectors
            for mix, half in zip(mixes, self.halves, strict=True)
        ]
        lengths, turn = symmetric_eigen((rest := project_out(np.vstack(others), found.vectors)) @ rest.T)
        kept = lengths > LEAST_APART
        return replace(found, rejected=((turn[:, kept] / np.sqrt(lengths[kept])).T @ rest).astype(np.float32))

    def _joined(self, mixes: list[NDArray], count: int) -> Directions:
        """The whole genome's best within both halves' directions."""
        none, both = np.zeros((0, self.n_samples)), list(zip(mixes, self.halves, strict=True))
        vectors = np.vstack([none, *(mix @ half.vectors for mix, half in both)])
        images = np.vstack([none, *(mix @ half.images for mix, half in both)])
        lengths, turn = symmetric_eigen(vectors @ vectors.T)
        turn = (turn[:, lengths > 1e-4] / np.sqrt(lengths[lengths > 1e-4])).T
        return within_span(turn @ vectors, (turn @ images).astype(np.float32), count)


def find_candidates(kinship: Kinship, rng: np.random.Generator, size: int = FLOATS) -> Candidates:
    halves, found, most = kinship.halves(), [], kinship.n_samples // SAMPLES_PER_CANDIDATE
    tops = [top_directions(half, size - SPARE_DIRECTIONS, rng).first(most) for half in halves]
    for half, top, other, others_top in zip(halves, tops, halves[::-1], tops[::-1], strict=True):
        crossed = other.times(top.vectors)
        images = (len(half) * top.images + len(other) * crossed) / len(kinship)
        lacking = 1 - ((others_top.vectors @ top.vectors.T) ** 2).sum(axis=1)
        spike = float(np.max(lacking * (others_top.values - others_top.values[-1]))) / kinship.n_samples
        found.append(_Half(top.vectors, images, crossed @ top.vectors.T, *_chance(other, top.vectors, rng), spike))
    return Candidates(found, size, kinship.n_samples)


def _chance(kinship: Kinship, vectors: NDArray, rng: np.random.Generator) -> tuple[NDArray, float]:
    """Random signs measure the kinship's diagonal, and the mean square of its other entries."""
    signs = rng.choice(np.array([-1, 1], np.float32), (FLOATS, kinship.n_samples))
    probes = project_out(signs - signs.mean(axis=1, keepdims=True), vectors)
    images = project_out(kinship.times(probes), vectors)
    mean = np.vdot(images, probes) / np.vdot(probes, probes)
    rest = signs * (images - mean * probes)
    left = np.maximum(1 - (vectors**2).sum(axis=0), 0.1)
    squares = rest.var(axis=0, ddof=1).mean() / left.mean() ** 2
    return np.maximum(mean + rest.mean(axis=0) / left, 1e-6), float(np.sqrt(2 * squares / kinship.n_samples))


def real_directions(
    kinship: Kinship, candidates: Candidates, pairs: NDArray, relatedness: NDArray, most: int, rng: np.random.Generator
) -> Directions:
    """Seek twice as many, for as long as nearly all are confirmed."""
    found = candidates.confirmed(pairs, relatedness)
    while len(found.values) > candidates.size - SPARE_DIRECTIONS // 2 and candidates.size < most:
        candidates = find_candidates(kinship, rng, 2 * candidates.size)
        found = candidates.confirmed(pairs, relatedness)
    return found.first(most)
