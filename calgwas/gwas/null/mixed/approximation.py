"""How the scan is to account for relatives: by a P that is quick to apply, scaled to agree with the exact one."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.null.mixed.probes import Contrast, Probe
from calgwas.gwas.null.mixed.system import System
from calgwas.gwas.relatives.dense import DenseKinship, Precision, class_scales, classes_of
from calgwas.gwas.relatives.families import UNLISTED, probed_entries, sparse_precision
from calgwas.gwas.relatives.pairs import Pairs

MOST_PROBES = 256
PROBES_OF_DIRECTIONS = 32
LOWEST_DIAGONAL = 0.05  # of the mean


@dataclass(frozen=True)
class ApproximatePrecision:
    """The first two mend what the rest gets wrong on average."""

    variance_ratio: float
    attenuation: float
    mean_diagonal: float  # of P
    diagonal: NDArray = field(default_factory=lambda: np.zeros(0))  # over that mean
    between: NDArray = field(default_factory=lambda: np.zeros(0))  # each link's correlation in P, that the links carry
    covered: NDArray | float = 0.0  # and the rest of it, which a dense kinship has
    ratio_error: float = 0.0

    @property
    def expected(self) -> NDArray:
        """Each link's whole correlation in P."""
        return (self.between if len(self.between) else np.zeros(1)) + self.covered


def by_families(
    system: System, signs: NDArray, images: NDArray, probes: Iterator[Probe], links: Pairs, region_of: NDArray
) -> ApproximatePrecision:
    """P is taken to tie only the members of a family. `images` are the exact P times the `signs`."""
    measured = system.measured
    diagonal, between = sparse_precision(links, measured, region_of, system.padded(signs), system.padded(images))
    mean = float(diagonal[measured].mean())
    diagonal, between = diagonal / mean, between / mean

    def quick(batch: list[Contrast]) -> NDArray:
        alphas = system.padded(np.array([probe.alpha for probe in batch]))
        own = np.array([(a * a) @ diagonal + 2 * (a[links.first] * a[links.second]) @ between for a in alphas])
        with_dose = np.array([probe.dose @ probe.alpha for probe in batch])
        return np.array([own, with_dose * own if len(links) else with_dose])

    forms = system.solve_probes(probes, quick, MOST_PROBES)
    ratio = float(forms.own.sum() / forms.quick_own.sum() / mean)
    attenuation, error = float(forms.with_dose.sum() / forms.quick_with_dose.sum()), forms.ratio_error()
    if not len(links):  # a method that weighs samples has one allowance for all variants
        return ApproximatePrecision(ratio, attenuation, mean, ratio_error=error)
    correlations = between / np.sqrt(diagonal[links.first] * diagonal[links.second])
    return ApproximatePrecision(ratio, attenuation, mean, diagonal[measured], correlations, ratio_error=error)


def by_kinship(
    system: System,
    signs: NDArray,
    images: NDArray,
    probes: Iterator[Probe],
    links: Pairs,
    dense: DenseKinship,
    region_of: NDArray,
) -> ApproximatePrecision:
    """P comes from the kinship. If that is whole, nothing is left for signs or probes to mend."""

    @lru_cache(maxsize=1)
    def precision(group: int) -> Precision:
        return Precision(dense, group, system.model, system.fixed_rows(group))

    whole, measured = precision(len(system.targets) - 1), system.measured
    diagonal, among = whole.diagonal(), np.cumsum(measured) - 1
    both, first, second = measured[links.first] & measured[links.second], among[links.first], among[links.second]
    between = both * whole.between(first, second) / np.sqrt(diagonal[first] * diagonal[second])
    if dense.is_whole:
        mean = float(diagonal.mean())
        return ApproximatePrecision(1.0, 1.0, mean, np.maximum(diagonal / mean, LOWEST_DIAGONAL), np.zeros(0), between)

    # The leading directions know neither that ancestries differ in the rest, nor most of the pairs.
    exact_diagonal, exact_entries = probed_entries(links, system.padded(signs), system.padded(images))
    classes, mean = classes_of(links, region_of)[measured], float(exact_diagonal[measured].mean())
    shape = np.maximum(diagonal * class_scales(exact_diagonal[measured], diagonal, classes) / mean, LOWEST_DIAGONAL)
    roots, kind = np.sqrt(shape[first] * shape[second]), region_of[links.first] * (UNLISTED + 1) + links.kind
    gaps = np.bincount(kind, both * (exact_entries / (mean * roots) - between))
    missed = both * (gaps / (np.bincount(kind, both) + 1))[kind]

    def quick(batch: list[Contrast]) -> NDArray:
        forms = np.empty((2, len(batch)))
        for at in np.argsort([probe.group for probe in batch]):
            group, alpha, dose = batch[at]
            image, own = precision(group).times(alpha[None])[0], precision(group).diagonal()
            scale = np.average(class_scales(shape, own, classes), weights=image * image / own)
            of_links = 2 * (alpha[first] * alpha[second]) @ (missed * roots)
            information = scale * own.mean() * (image @ dose) * (1 + of_links / (alpha * alpha @ shape))
            forms[:, at] = scale * (image @ alpha) + of_links, information
        return forms

    forms = system.solve_probes(probes, quick, PROBES_OF_DIRECTIONS)
    ratio = forms.own.sum() / forms.quick_own.sum() / mean
    return ApproximatePrecision(
        float(ratio), float(forms.with_dose.sum() / forms.quick_with_dose.sum()), mean, shape, missed, between
    )
