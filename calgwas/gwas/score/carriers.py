"""Variants as lists of carriers."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.method import DOSES
from calgwas.gwas.score.setting import Setting
from calgwas.gwas.score.statistic import as_genotypes
from calgwas.kernels.dosages import Rows
from calgwas.kernels.genes.carriers import list_minor
from calgwas.kernels.scan.carriers import make_carriers


@dataclass(frozen=True)
class Carried:
    """Who has the minor allele, or no call. Samples are in the order of the setting."""

    sample: NDArray
    dosage: NDArray
    flipped: bool  # whether the minor allele is the other allele
    minor_frequency: float  # half of the mean dose
    minor_copies: float
    copies: float  # of the effect allele
    alleles: float  # that are called

    @property
    def frequency(self) -> float:
        return 1 - self.minor_frequency if self.flipped else self.minor_frequency


def list_carriers(rows: Rows, setting: Setting) -> Iterator[Carried]:
    samples, local, dose = setting.design.samples, setting.local, np.array(DOSES["additive"])
    if not hasattr(local, "listing"):
        counts = np.zeros((3, len(samples.ploidy)), np.float32)
        local.listing = make_carriers(samples), counts, np.empty(len(samples.position), np.uint16)
    work, counts, dosage = local.listing
    genotypes = as_genotypes(rows)
    for row in range(len(rows)):
        count, flipped, called, total, copies = list_minor(genotypes, row, dose, samples, work, counts, dosage)
        alleles, listed = float(counts[0] @ samples.ploidy), (work.sample[:count].copy(), dosage[:count].copy())
        yield Carried(
            *listed, flipped, total / max(2 * called, 1), copies, alleles - copies if flipped else copies, alleles
        )
