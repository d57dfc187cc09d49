"""The relatives' term: a pair whose residuals go together adds the product of their α to the statistic's variance."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, step
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY
from calgwas.kernels.packed import MISSING, ONE_COPY, TWO_COPIES
from calgwas.kernels.scan.figures import Strata
from calgwas.kernels.scan.layout import EVERYONE, Genotypes, Links, Variant
from calgwas.kernels.scan.projection import Projection, fitted_by_terms
from calgwas.kernels.scan.score import Related

SMALLEST_FACTOR = 0.05
# Sixteen bits for each genotype code
DOSAGES_BY_CODE = np.uint64(NO_DOSAGE << 16 * MISSING | PER_COPY << 16 * ONE_COPY | 2 * PER_COPY << 16 * TWO_COPIES)


class Products(NamedTuple):
    """Working space, for the variant that is being tested."""

    dosage: Array  # (linked samples,) as a file stores it
    alpha: Array
    of_pairs: Array  # (2, pairs) with the fixed terms left in, and taken out
    are_known: Array  # (1,) whether those are this variant's
    place: Array  # (the file's samples,) among the linked ones, or past them


def make_products(links: Links, n_packed: int) -> Products:
    n_linked, n_pairs = len(links.position), len(links.first)
    dosage, alpha = np.empty(n_linked, np.uint16), np.empty(n_linked, np.float32)
    place = np.full(n_packed * bool(n_linked), n_linked, np.uint32)
    place[links.position] = np.arange(n_linked)
    return Products(dosage, alpha, np.empty((2, n_pairs), np.float32), np.zeros(1, np.bool_), place)


@step
def _gather(genotypes: Genotypes, row: int, positions: Array, place: Array, out: Array) -> None:
    dosages, words, sparse = genotypes.dosages, genotypes.words, genotypes.sparse
    if len(sparse.usual):
        out[:] = sparse.usual[row]
        for entry in range(sparse.span[row, 0], sparse.span[row, 1]):
            if place[sparse.sample[entry]] < len(out):
                out[place[sparse.sample[entry]]] = sparse.dosage[entry]
        return
    if genotypes.has_dosages:
        for index in range(len(positions)):
            out[index] = dosages[row, positions[index]]
        return
    for index in range(len(positions)):
        position = np.uint64(positions[index])
        code = words[row, position >> np.uint64(5)] >> np.uint64(2) * (position & np.uint64(31)) & np.uint64(3)
        out[index] = DOSAGES_BY_CODE >> np.uint64(16) * code


@step
def multiply_pairs(
    variant: Variant, genotypes: Genotypes, dose: Array, stratum_of: Array, links: Links, strata: Strata, out: Products
) -> None:
    """All traits share these products, so α is centred on all samples."""
    _gather(genotypes, variant.row, links.position, out.place, out.dosage)
    usual = np.float32(dose[TWO_COPIES] * variant.reference / 2)
    first, second = np.float32(dose[ONE_COPY] / PER_COPY), np.float32((dose[TWO_COPIES] - dose[ONE_COPY]) / PER_COPY)
    for cell in range(len(links.cell_start) - 1):
        start, end, s = links.cell_start[cell], links.cell_start[cell + 1], stratum_of[cell]
        if start == end:
            continue
        weight, mean = np.float32(strata.weight[s]), np.float32(strata.mean[s, EVERYONE])
        dosages, alpha = out.dosage[start:end], out.alpha[start:end]
        for index in range(len(dosages)):  # in single precision and with no branch, so that it vectorises
            dosage = np.float32(dosages[index])
            one = min(dosage, np.float32(PER_COPY))
            shifted = one * first + (dosage - one) * second - usual
            alpha[index] = weight * (shifted - mean) if dosage != np.float32(NO_DOSAGE) else np.float32(0)
    _multiply(links, out.alpha, out.of_pairs[0])
    out.are_known[0] = True


@step
def _multiply(links: Links, alpha: Array, products: Array) -> None:
    for pair in range(len(links.first)):
        products[pair] = alpha[links.first[pair]] * alpha[links.second[pair]]


@step
def take_terms_off_pairs(stratum_of: Array, links: Links, rows: Array, projection: Projection, out: Products) -> None:
    """Less what the fixed terms have just been fitted to give."""
    for cell in range(len(links.cell_start) - 1):
        for index in range(links.cell_start[cell], links.cell_start[cell + 1]):
            if out.dosage[index] != NO_DOSAGE:
                out.alpha[index] -= (
                    fitted_by_terms(rows, links.sample[index], projection) - projection.offset[stratum_of[cell]]
                )
    _multiply(links, out.alpha, out.of_pairs[1])


@step
def _share(products: Array, weights: Array, squares: float) -> float:
    total = np.float32(0)
    for pair in range(len(weights)):
        total += products[pair] * weights[pair]
    return 2 * float(total) / squares


@step
def with_pairs(related: Related, trait: int, squares: float, links: Links, products: Array) -> Related:
    """For this variant. squares: Σ α²v."""
    ratio = related.variance_ratio + _share(products, links.covariance[trait], squares)
    reached = 1 + _share(products, links.precision[trait], squares)
    return Related(
        max(ratio, SMALLEST_FACTOR * related.variance_ratio), related.attenuation * max(reached, SMALLEST_FACTOR)
    )
