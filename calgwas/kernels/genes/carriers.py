"""Listing the carriers of one treatment's minor allele, and turning such lists about, to be by sample."""

from typing import NamedTuple

import numpy as np

from calgwas.kernels.compile import Array, kernel
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY
from calgwas.kernels.scan.carriers import Carriers, commoner_homozygote, list_carriers
from calgwas.kernels.scan.layout import Genotypes, Samples


class Lists(NamedTuple):
    """A sparse matrix of dosages, in which a missing call is listed too. Its rows are treatments, or samples."""

    start: Array  # (rows + 1,)
    index: Array  # type: ignore[assignment]
    dosage: Array


@kernel
def list_minor(
    genotypes: Genotypes, row: int, dose: Array, samples: Samples, work: Carriers, counts: Array, dosage: Array
) -> tuple[int, bool, int, float, float]:
    """List the samples in `work.sample`, and their dosages of the minor allele in `dosage`.

    Return how many; whether that is the other allele; the calls; their total dose; and the copies that it stands for.
    """
    reference = commoner_homozygote(genotypes, row, samples)
    count = list_carriers(genotypes, row, reference, dose, samples, work, 0, counts)
    start, called, total, copies = work.start[0], len(samples.position), 0.0, 0.0
    for cell in range(len(samples.cell_start) - 1):
        own = 0.0
        for entry in range(start[2 * cell], start[2 * cell + 1]):
            dosage[entry] = np.uint16(abs(work.dose[entry]) * PER_COPY + 0.5)
            own += dosage[entry] / PER_COPY
        for entry in range(start[2 * cell + 1], start[2 * cell + 2]):
            dosage[entry] = NO_DOSAGE
            called -= 1
        total, copies = total + own, copies + own * samples.ploidy[cell] / 2
    return count, reference == 2, called, total, copies


@kernel
def transpose(lists: Lists, out: Lists) -> None:
    """`out.start` is zeros, and has one place to spare."""
    for entry in range(len(lists.index)):
        out.start[lists.index[entry] + 2] += 1
    for row in range(2, len(out.start)):
        out.start[row] += out.start[row - 1]
    for row in range(len(lists.start) - 1):
        for entry in range(lists.start[row], lists.start[row + 1]):
            at = out.start[lists.index[entry] + 1]
            out.index[at], out.dosage[at] = row, lists.dosage[entry]
            out.start[lists.index[entry] + 1] = at + 1
