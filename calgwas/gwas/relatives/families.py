"""Families of related pairs, and how alike a trait's residuals are in each kind of pair."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.relatives.pairs import EXPECTED_KINSHIP, Pairs

LARGEST_FAMILY = 40
LARGE_FAMILIES = 1.0  # the relatedness of sibships of five; from there, a few kinds of pair describe a family poorly
UNLISTED = len(EXPECTED_KINSHIP)  # a kind of pair: in one family, but not kin, as a child's parents are
# A kind's correlation is expected to be within this share of its relatedness from what the model says.
PRIOR_DEVIATION = 0.4
HERITABILITIES = np.array([0, 0.15, 0.3, 0.45, 0.6, 0.7, 0.8, 0.87, 0.92, 0.96])  # that a region's is sought among


def relatedness(pairs: Pairs) -> NDArray:
    """The correlation of their genotypes."""
    return np.clip(2 * pairs.kinship, 0, 1)


def listed_relatedness(pairs: Pairs, n_samples: int) -> float:
    """A sample's sum of squared genetic correlations with its listed relatives, on average."""
    return 2 * float(np.sum(relatedness(pairs) ** 2)) / n_samples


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


def family_blocks(links: Pairs, family: NDArray) -> Iterator[tuple[NDArray, NDArray, tuple[NDArray, NDArray]]]:
    """For each size: the (families, size) members, their (families, pairs) links, and the links' corners."""
    keys = _keys(links.first, links.second, len(family))
    for members in _by_size(family):
        first, second = np.triu_indices(members.shape[1], 1)
        yield members, np.searchsorted(keys, _keys(members[:, first], members[:, second], len(family))), (first, second)


def _inverse_correlations(links: Pairs, family: NDArray, shared: NDArray) -> tuple[NDArray, NDArray]:
    """Family by family, where each link has the correlation `shared`: the diagonal, and each link's entry."""
    diagonal, between = np.ones(len(family)), np.zeros(len(links))
    for members, places, (first, second) in family_blocks(links, family):
        blocks = np.tile(np.eye(members.shape[1]), (len(members), 1, 1))
        blocks[:, second, first] = shared[places]
        values, vectors = np.linalg.eigh(blocks)
        inverse = vectors / np.maximum(values, 1 - HERITABILITIES[-1])[:, None] @ vectors.transpose(0, 2, 1)
        diagonal[members], between[places] = inverse.diagonal(axis1=1, axis2=2), inverse[:, first, second]
    return diagonal, between


def probed_entries(links: Pairs, signs: NDArray, images: NDArray) -> tuple[NDArray, NDArray]:
    """A symmetric matrix's diagonal and its entry for each link, with much noise, from its images of random signs."""
    between = np.zeros(len(links))
    for sign, image in zip(signs, images, strict=True):
        between += sign[links.first] * image[links.second] + sign[links.second] * image[links.first]
    return (signs * images).mean(axis=0), between / (2 * len(signs))


def sparse_precision(
    links: Pairs, measured: NDArray, region_of: NDArray, signs: NDArray, images: NDArray
) -> tuple[NDArray, NDArray]:
    """A mixed model's P, within families: its diagonal, and its entry for each link. `images` are P times the `signs`.

    P differs much between ancestries. A diverse one has a larger kinship, and in one with little diversity the model
    learns a family's genetic values from strangers. So each region gets the heritability and the scale that fit it.
    """
    family = family_of(links, len(measured))
    region, related = region_of[family], relatedness(links) * measured[links.first] * measured[links.second]
    of_links, count = region[links.first], int(region.max()) + 1

    def totals(diagonal: NDArray, between: NDArray) -> tuple[NDArray, NDArray]:
        """Each region's sum of the diagonal, and how much of that its links take back."""
        trace = np.maximum(np.bincount(region, diagonal * measured, count), 1e-9)
        return trace, -np.bincount(of_links, related * between, count) / trace

    trace, taken = totals(*probed_entries(links, signs, images))
    curves = np.array([totals(*_inverse_correlations(links, family, share * related))[1] for share in HERITABILITIES])
    shares = np.array([np.interp(own, curve, HERITABILITIES) for own, curve in zip(taken, curves.T, strict=True)])
    diagonal, between = _inverse_correlations(links, family, shares[of_links] * related)
    scale = trace / totals(diagonal, between)[0]
    return diagonal * scale[region], between * scale[of_links]


def pair_correlations(
    links: Pairs, standardised: NDArray, variances: NDArray, expected: NDArray, region_of: NDArray
) -> NDArray:
    """What is `expected` of each pair, moved towards what its kind shows, and then towards its kind in its region.

    Where an ancestry is noisier, its relatives are less alike. A pair counts for as much as it will in a variance.
    standardised: (versions, samples) residuals, which are NaN where the trait is missing. variances: (samples,).
    """
    products, squares, kinds = np.zeros(len(links)), np.zeros(len(links)), UNLISTED + 1
    for first, second in ((row[links.first], row[links.second]) for row in standardised):
        products += first * second
        squares += (first * first + second * second) / 2
    both = ~np.isnan(products)
    scale = both * np.sqrt(variances[links.first] * variances[links.second])
    products, squares = scale * np.nan_to_num(products), scale * np.nan_to_num(squares)
    prior_pairs = (PRIOR_DEVIATION * 2 * np.array([*EXPECTED_KINSHIP, EXPECTED_KINSHIP[-1]]))[links.kind] ** -2
    for group in (links.kind, region_of[links.first] * kinds + links.kind):
        gap, size = (np.bincount(group, some)[group] for some in (products - expected * squares, squares))
        count = (np.bincount(group, scale) ** 2 / np.maximum(np.bincount(group, scale**2), 1e-30))[group]
        # Over their own squares: in a large family, a small error in ρ is a large one in the variance of its sum.
        gap = gap / np.maximum(size, 1e-12)
        noise = np.maximum(1 - (expected + gap) ** 2, 0.1) ** 2  # a strong correlation is measured the more precisely
        expected = expected + gap * count / (count + prior_pairs * noise)
    return (both * expected).astype(np.float32)


def pair_covariances(
    links: Pairs, standardised: NDArray, variances: NDArray, expected: NDArray, region_of: NDArray
) -> NDArray:
    """The correlations, times their kind's own mean square. Siblings who were recruited as cases have far more than 1.

    standardised, variances: (samples,).
    """
    scale = np.sqrt(variances[links.first] * variances[links.second])
    squares = scale * np.nan_to_num(standardised[links.first] ** 2 + standardised[links.second] ** 2) / 2
    total = np.maximum(np.bincount(links.kind, scale), 1e-30)
    gap = np.bincount(links.kind, squares) / total - 1
    by_chance = np.nanmean((variances * (standardised**2 - 1)) ** 2) * np.bincount(links.kind, scale > 0) / total**2
    mean_square = 1 + gap * np.maximum(1 - by_chance / np.maximum(gap**2, 1e-30), 0)
    correlations = pair_correlations(links, standardised[None], variances, expected, region_of)
    return (correlations * mean_square[links.kind]).astype(np.float32)
