"""From a record's GT, DS, HDS and GP to dosages, by the same rules for VCF, BCF and VCF Zarr."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.multiallelic import Splits
from calgwas.kernels.decode.rows import COPIES_SHIFT, NO_ALLELE, NO_SECOND_ALLELE, count_allele, pack_row, quantise
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY

DOSAGE_FIELDS = ("DS", "HDS", "GP")
ROUNDING = 0.01  # programs round the probabilities that they add up
OTHER_FIELD = "Choose another field with --dosage-field, such as GT."


class Record(Protocol):
    place: str  # the file and the site, for an error
    n_alleles: int  # at least 2
    fields: list[str]

    def read(self, field: str | None, width: int) -> tuple[NDArray, NDArray]:
        """GT as int16 (2, samples), and a field as float32 (width, samples), with NaN where it has no number."""


class Records(Protocol):
    def record(self, site: int) -> Record: ...


class Genotypes(NamedTuple):
    """One alternate allele of a record."""

    calls: NDArray
    copies: NDArray | None  # from the fields of dosages, or NaN
    ploidy: NDArray | None  # by the count of a sample's numbers in HDS or GP, or 0. If 1, `copies` is doubled already.


@dataclass(frozen=True, eq=False)
class Region:
    """The variants of X, of Y or of MT, where some samples have one copy, whose dosages may run to 1 or to 2."""

    edges: NDArray  # where each run of its variants starts and stops
    ploidy: NDArray  # of each sample, by its sex. 0 is unknown.
    to_one: tuple[bool, ...] = (True, True, False)  # for each of `haploid_groups`

    def __contains__(self, variant: int) -> bool:
        return bool(np.searchsorted(self.edges, variant, "right") % 2)


@dataclass(frozen=True)
class RecordCalls:
    records: Records
    n_samples: int
    chunk: int
    splits: Splits
    dtype: str
    field: str | None  # as --dosage-field chose
    regions: tuple[Region, ...] = ()

    def read(self, start: int, stop: int, out: NDArray) -> None:
        padded = np.full(4 * out.shape[1] if self.dtype == "uint8" else 0, 2 * PER_COPY, np.uint16)
        for variant, row in enumerate(out, start):
            if self.dtype == "uint8":
                self._fill(variant, padded[: self.n_samples])
                pack_row(padded, COPIES_SHIFT, row)
            else:
                self._fill(variant, row)

    def genotypes(self, variant: int, sex_linked: bool) -> Genotypes:
        site, allele = self.splits.locate(variant)
        record = self.records.record(site)
        # DS is the quickest, but with no GT only the others show who is haploid.
        usual = ("HDS", "GP", "DS") if sex_linked and "GT" not in record.fields else DOSAGE_FIELDS
        fields = usual if self.field is None else {"HDS": ("HDS", "DS"), "GT": ()}.get(self.field, (self.field,))
        found = _merge_fields(record, [name for name in fields if name in record.fields], allele + 1)
        if found.calls.max() >= record.n_alleles:
            raise CalgwasError(f"{record.place}: a call is of allele {found.calls.max()}, which ALT does not list.")
        return found

    def _fill(self, variant: int, out: NDArray) -> None:
        region = next((region for region in self.regions if variant in region), None)
        found, allele = self.genotypes(variant, region is not None), self.splits.locate(variant)[1] + 1
        if found.copies is None:
            out.fill(NO_DOSAGE)
        elif not quantise(_doubled(found, found.copies, allele, region), out):
            return
        count_allele(found.calls, allele, out)


def check_field(path: str, field: str | None, present: set[str]) -> str:
    """Refuse a file with nothing to read. Returns the type of its rows."""
    usable = [name for name in (*DOSAGE_FIELDS, "GT") if name in present]
    if not usable:
        raise CalgwasError(f"{path} has no genotypes: none of its records has GT, DS, HDS or GP.")
    if field is not None and field not in usable:
        raise CalgwasError(f"{path} has no {field}. Give --dosage-field {' or '.join(usable)}.")
    return "uint8" if (field or usable[0]) == "GT" else "uint16"


def as_calls(alleles: NDArray | None, size: int, place: str) -> NDArray:
    """(samples, ploidy) alleles, or None for no GT, as `Record.read` gives them."""
    calls = np.full((2, size), NO_ALLELE if alleles is None else NO_SECOND_ALLELE, np.int16)
    if alleles is not None:
        if (alleles[:, 2:] != NO_SECOND_ALLELE).any():
            raise polyploid(place)
        calls[: alleles.shape[1]] = alleles[:, :2].T
    return calls


def as_values(numbers: NDArray, width: int) -> NDArray:
    """(samples, any) floats, as `Record.read` gives them. A longer list means something else, and is left missing."""
    values = np.full((width, len(numbers)), np.nan, np.float32)
    with np.errstate(invalid="ignore"):  # BCF's marks are signalling NaNs
        values[: numbers.shape[1]] = numbers[:, :width].T * np.float32(1)
        if numbers.shape[1] > width > 0:
            values[0, ~np.isnan(numbers[:, width:]).all(axis=1)] = np.nan
    return values


def polyploid(place: str) -> CalgwasError:
    return CalgwasError(f"{place}: a call has more than two alleles, and only haploid and diploid calls can be tested.")


def _merge_fields(record: Record, fields: list[str], allele: int) -> Genotypes:
    """Each sample's dosage comes from the first of the fields that has one for it."""
    if not fields:
        return Genotypes(record.read(None, 0)[0], None, None)
    calls, copies, ploidy = _READERS[fields[0]](record, allele)
    for field in fields[1:]:
        if not (lacking := np.isnan(copies)).any():
            break
        try:
            _, more, counted = _READERS[field](record, allele)
        except CalgwasError:  # a field that would only fill gaps must not stop a run, and GT fills them instead
            continue
        copies = np.where(lacking, more, copies)
        ploidy = np.where(lacking, 0 if counted is None else counted, 0 if ploidy is None else ploidy)
    return Genotypes(calls, copies, ploidy)


def _check_range(record: Record, field: str, values: NDArray, most: float) -> float:
    lowest, highest = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if lowest < 0 or highest > most + ROUNDING:
        wrong = f"{lowest:g}, below 0" if lowest < 0 else f"{highest:g}, above {most:g}"
        raise CalgwasError(f"{record.place}: a sample's {field} is {wrong}. {OTHER_FIELD}")
    return float(highest)


def _from_ds(record: Record, allele: int) -> tuple[NDArray, NDArray, NDArray | None]:
    calls, values = record.read("DS", record.n_alleles - 1)
    _check_range(record, "DS", values, 2)
    if len(values) == 1:
        return calls, values[0], None
    return calls, np.where(np.isnan(values).any(axis=0), np.float32(np.nan), values[allele - 1]), None


def _from_hds(record: Record, allele: int) -> tuple[NDArray, NDArray, NDArray | None]:
    """Each haplotype has a number for each alternate allele."""
    width = record.n_alleles - 1
    calls, values = record.read("HDS", 2 * width)
    _check_range(record, "HDS", values, 1)
    lacking = np.isnan(values)
    diploid = ~lacking.any(axis=0)
    haploid = ~lacking[:width].any(axis=0) & lacking[width:].all(axis=0) & (calls[1] < 0)
    first, second = values[allele - 1], values[width + allele - 1]
    copies = np.where(haploid, 2 * first, np.where(diploid, first + second, np.float32(np.nan)))
    return calls, copies, np.int8(2) * diploid + haploid


def _from_gp(record: Record, allele: int) -> tuple[NDArray, NDArray, NDArray | None]:
    """Probabilities are scaled to sum to 1, so all zeros are missing."""
    count = record.n_alleles
    pairs = [(first == allele) + (second == allele) for second in range(count) for first in range(second + 1)]
    calls, values = record.read("GP", len(pairs))
    if _check_range(record, "GP", values, np.inf) > 1 + ROUNDING:
        values = _from_phred(record, values)
    with np.errstate(invalid="ignore"):
        weighted = sum(np.float32(weight) * row for weight, row in zip(pairs, values, strict=True) if weight)
        copies = weighted / values.sum(axis=0)
        ploidy = np.int8(2) * ~np.isnan(copies)
        if not ploidy.all():
            single = 2 * values[allele] / values[:count].sum(axis=0)
            haploid = np.isnan(values[count:]).all(axis=0) & (calls[1] < 0) & ~np.isnan(single)
            _check_haploid_order(record, single, haploid & (calls[0] >= 0), calls[0] == allele)
            copies, ploidy = np.where(haploid, single, copies), ploidy + haploid
    return calls, copies, ploidy


def _check_haploid_order(record: Record, copies: NDArray, called: NDArray, carriers: NDArray) -> None:
    """Some of PLINK 2's BCFs have a haploid sample's two probabilities the wrong way round."""
    opposed = (called & (np.abs(copies - np.float32(2) * carriers) > 1.5)).sum()
    if opposed > called.sum() / 2:
        raise CalgwasError(f"{record.place}: haploid samples' GP says the opposite of their GT. {OTHER_FIELD}")


def _from_phred(record: Record, scores: NDArray) -> NDArray:
    """Before VCF 4.3, GP was −10 log₁₀ of each probability. Percentages must not pass for that."""
    stated = (scores > 0).any(axis=0)
    chances = np.float32(10) ** (scores / np.float32(-10))
    if not 0.5 < np.median(np.nansum(chances[:, stated], axis=0)) < 1.7:
        raise CalgwasError(f"{record.place}: GP holds neither probabilities nor their phred scores. {OTHER_FIELD}")
    return chances * stated


_READERS = {"DS": _from_ds, "HDS": _from_hds, "GP": _from_gp}


def haploid_groups(found: Genotypes, region: Region | None) -> list[NDArray]:
    """The samples whose dosages may run from 0 to 1, in groups that files write in their own ways.

    They are: those with a haploid GT; those of unknown sex whose GT is '.'; and males with any other GT, or none.
    """
    single = found.calls[1] == NO_SECOND_ALLELE
    called = single & (found.calls[0] >= 0)
    if region is None:
        groups = [called]
    else:
        male = region.ploidy == 1
        groups = [called | single & male, single & ~called & (region.ploidy == 0), male & ~single]
    return groups if found.ploidy is None else [group & (found.ploidy != 1) for group in groups]


def _doubled(found: Genotypes, copies: NDArray, allele: int, region: Region | None) -> NDArray:
    """A haploid sample has 0 to 2 copies, like the others. The site decides its scale if it can, and else the file."""
    if region is None and found.calls[1].min() != NO_SECOND_ALLELE:
        return copies
    for index, group in enumerate(haploid_groups(found, region)):
        carriers = index == 0 and (group & (found.calls[0] == allele) & (copies > 0.5)).any()
        if (carriers or region is None or region.to_one[index]) and not (group & (copies > 1 + ROUNDING)).any():
            copies = copies * (np.float32(1) + group)
    return copies
