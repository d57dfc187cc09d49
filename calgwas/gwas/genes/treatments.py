"""The treatments that are made of several variants: rows of dosages, in the file's order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.score.carriers import Carried
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY

TWO = 2 * PER_COPY
BETA_WEIGHT = 25  # the second shape of the Beta density, whose first is 1


def weight_of(minor_frequency: Any) -> Any:
    return BETA_WEIGHT * (1 - minor_frequency) ** (BETA_WEIGHT - 1)


def largest_dose(variants: Sequence[Carried], of_minor: bool, setting: Setting) -> NDArray:
    """Of the minor alleles, or of the effect alleles. A sample has no call if it has none for any of the variants."""
    samples = setting.design.samples
    row, plain = np.zeros(len(samples.place), np.uint16), [one for one in variants if of_minor or not one.flipped]
    places, dosage = _entries(plain, setting)
    called = dosage != NO_DOSAGE
    np.maximum.at(row, places[called], dosage[called])
    uncalled = [places[~called]]
    for variant in () if of_minor else (one for one in variants if one.flipped):
        places, doses = samples.position[variant.sample], np.full(len(row), TWO, np.uint16)
        doses[places] = TWO - np.minimum(variant.dosage, TWO)
        np.maximum(row, doses, out=row)
        uncalled.append(places[variant.dosage == NO_DOSAGE])
    row[np.flatnonzero(np.bincount(np.concatenate(uncalled)) == len(variants))] = NO_DOSAGE
    return row


def with_missing_calls_expected(row: NDArray, variants: Sequence[Carried], of_minor: bool, setting: Setting) -> NDArray:
    """A burden, in which a sample that carries nothing gets what is expected of the variants that it lacks.

    Counted as no allele, missing calls that go with the trait would pass for an effect.
    """
    log_of_none = np.zeros(len(row))
    for one in variants:
        places = setting.design.samples.position.take(one.sample[one.dosage == NO_DOSAGE])
        frequency = one.minor_frequency if of_minor else one.frequency
        log_of_none[places] += 2 * np.log1p(-min(frequency, 1 - 1e-9))
    lacking = np.flatnonzero((log_of_none < 0) & (row < PER_COPY))
    filled = row.copy()
    filled[lacking] += np.rint((PER_COPY - row[lacking]) * -np.expm1(log_of_none[lacking])).astype(np.uint16)
    return filled


def weighted_sum(variants: Sequence[Carried], setting: Setting) -> NDArray:
    """Of the minor alleles, scaled to be a dose. A missing call counts as its variant's mean."""
    heaviest, total = (
        max(weight_of(one.minor_frequency) for one in variants),
        np.zeros(len(setting.design.samples.place), np.float32),
    )
    for one in variants:
        doses = np.where(one.dosage == NO_DOSAGE, np.float32(TWO * one.minor_frequency), one.dosage)
        np.add.at(
            total,
            setting.design.samples.position.take(one.sample),
            doses * np.float32(weight_of(one.minor_frequency) / heaviest),
        )
    return (total * min(1.0, TWO / total.max()) + 0.5).astype(np.uint16)


def _entries(variants: Sequence[Carried], setting: Setting) -> tuple[NDArray, NDArray]:
    """Their carriers' places in the file, and their dosages."""
    sample = np.concatenate([np.zeros(0, np.uint32), *(one.sample for one in variants)])
    dosage = np.concatenate([np.zeros(0, np.uint16), *(one.dosage for one in variants)])
    return setting.design.samples.position.take(sample), dosage
