"""Families of related pairs, and how alike a trait's residuals are in each kind of pair."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.relatives.pairs import EXPECTED_KINSHIP, Pairs

LARGEST_FAMILY = 40
UNLISTED = len(EXPECTED_KINSHIP)  # a kind of pair: in one family, but not kin, as a child's parents are
# A kind's correlation is expected to be within this share of its relatedness from what the model says.
PRIOR_SPREAD = 0.4


def relatedness(pairs: Pairs) -> NDArray:
    """The correlation of their genotypes."""
    return np.clip(2 * pairs.kinship, 0, 1)


def family_of(pairs: Pairs, n_samples: int) -> NDArray:
    """Each sample's family, named by its first member. The closest join first, so a long chain is cut where weakest."""
    family, members = np.arange(n_samples), dict[int, list[int]]()
    order = np.argsort(-pairs.kinship, kind="stable")
    for first, second in zip(pairs.first[order].tolist(), pairs.second[order].tolist(), strict=True):
        kept, joining = sorted((int(family[first]), int(family[second])))
        both = members.get(kept, [kept]) + members.get(joining, [joining])
        if kept != joining and len(both) <= LARGEST_FAMILY:
            family[both], members[kept] = kept, both
    return family


def _by_size(family: NDArray) -> list[NDArray]:
    """The members of the families of each size from two: (families, size), rising."""
    order, sizes = np.argsort(family, kind="stable"), np.bincount(family)[family]
    return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes[sizes > 1])]


def _keys(first: NDArray, second: NDArray, n_samples: int) -> NDArray:
    return first.astype(np.int64) * n_samples + second


def with_whole_families(pairs: Pairs, n_samples: int) -> Pairs:
    """With the other pairs of each family too, since a mixed model ties all of its members."""
    listed = _keys(pairs.first, pairs.second, n_samples)
    within = [
        _keys(members[:, first], members[:, second], n_samples).ravel()
        for members in _by_size(family_of(pairs, n_samples))
        for first, second in [np.triu_indices(members.shape[1], 1)]
    ]
    keys = np.unique(np.concatenate([listed, *within]))
    kinship, kind = np.zeros(len(keys), np.float32), np.full(len(keys), UNLISTED, np.int8)
    kinship[np.searchsorted(keys, listed)], kind[np.searchsorted(keys, listed)] = pairs.kinship, pairs.kind
    return Pairs((keys // n_samples).astype(np.int32), (keys % n_samples).astype(np.int32), kinship, kind)


def family_precision(links: Pairs, measured: NDArray, heritability: float) -> tuple[NDArray, NDArray]:
    """The inverse of the samples' correlations, family by family: its diagonal, and its entry for each link."""
    n_samples = len(measured)
    shared = heritability * relatedness(links) * measured[links.first] * measured[links.second]
    keys, diagonal, between = _keys(links.first, links.second, n_samples), np.ones(n_samples), np.zeros(len(links))
    for members in _by_size(family_of(links, n_samples)):
        first, second = np.triu_indices(members.shape[1], 1)
        places = np.searchsorted(keys, _keys(members[:, first], members[:, second], n_samples))
        blocks = np.tile(np.eye(members.shape[1]), (len(members), 1, 1))
        blocks[:, second, first] = shared[places]
        values, vectors = np.linalg.eigh(blocks)
        inverse = vectors / np.maximum(values, 1 - heritability)[:, None] @ vectors.transpose(0, 2, 1)
        diagonal[members], between[places] = inverse.diagonal(axis1=1, axis2=2), inverse[:, first, second]
    mean = diagonal[measured].mean()
    return diagonal / mean, between / mean


def pair_correlations(links: Pairs, standardised: NDArray, expected: NDArray) -> NDArray:
    """What is `expected` of each pair, moved towards what its kind shows. A residual is NaN where it is missing."""
    first, second = standardised[links.first], standardised[links.second]
    both, kinds = ~np.isnan(first + second), UNLISTED + 1
    counts = np.bincount(links.kind[both], None, kinds)
    # Over their own squares: in a large family, a small error in ρ is a large one in the variance of its sum.
    squares = np.bincount(links.kind[both], (first * first + second * second)[both] / 2, kinds) / counts.clip(1)
    gaps = first * second / np.maximum(squares, 1e-12)[links.kind] - expected
    prior_pairs = (PRIOR_SPREAD * 2 * np.array([*EXPECTED_KINSHIP, EXPECTED_KINSHIP[-1]])) ** -2
    shown = np.bincount(links.kind[both], gaps[both], kinds) / (counts + prior_pairs)
    return (both * (expected + shown[links.kind])).astype(np.float32)
