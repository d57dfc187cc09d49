"""Reading one cohort's table into a scratch file, and what the table shows of the cohort."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.gwas.meta.variants import unit_information
from calgwas.io.associations.dialects import BOLT, DISEASE, OURS, QUANTITATIVE, TIME
from calgwas.io.associations.layout import Layout
from calgwas.io.associations.rows import OTHER_ROWS, OTHER_UNKNOWN, READ, UNCORRECTED_Z, UNPLACED, RowReader
from calgwas.io.associations.spill import Spill
from calgwas.workflows.meta.checks import compare_units, warn_of
from calgwas.workflows.runtime.journal import Journal, counted, itemise
from calgwas.workflows.runtime.record import CohortRecord
from calgwas.workflows.summary.chunk import P_BINS
from calgwas.workflows.summary.whole_run import inflation

SAMPLED_IN_A_BLOCK = 500
ROWS_ALL_COUNTED = 1_000_000  # for the inflation. Of later ones, a share is enough.
FEWEST_TO_JUDGE = 25
MOST_DISCORD = 1.25  # between the z of the p-values and beta over its error, in the median row
MOST_OF_A_DISEASE = 0.4  # information in a unit: a quarter, and some room
NOTABLE_Z = 1.5
BY_CHANCE = 1e-9


@dataclass(frozen=True)
class Cohort:
    record: CohortRecord
    spill: Path
    index: NDArray
    chromosomes: list[str]  # by the index's codes
    rows: int  # that were read
    unit: float  # of information
    knows_its_unit: bool  # whether it gives samples and frequencies
    seems_quantitative: bool
    discord: float
    largest_p: float


def read_cohort(layout: Layout, spill_path: Path, has_named_trait: bool) -> Cohort:
    reader, spill, samples, p_values = RowReader(layout), Spill(spill_path), [], np.zeros(P_BINS, np.int64)
    for rows in reader:
        spill.add(rows)
        stride = 1 + reader.counts[READ] // ROWS_ALL_COUNTED
        p = np.exp(rows.numbers["p"][::stride])
        p_values += stride * np.bincount((p[p >= 0] * P_BINS).astype(np.int64).clip(0, P_BINS - 1), minlength=P_BINS)
        stride = 1 + len(rows.chromosome) // SAMPLED_IN_A_BLOCK
        samples.append({use: own[::stride].copy() for use, own in rows.numbers.items()})
        if "trait" in layout.columns and reader.counts[OTHER_ROWS] and not has_named_trait:
            raise CalgwasError(
                f"{layout.path} has several traits, such as '{layout.selected}'. Name one with --pheno-name."
            )
    read, dropped = reader.counts.pop(READ, 0), dict(+reader.counts)
    if not samples:
        of = f" of '{layout.selected}'" * bool(layout.selected)
        raise CalgwasError(f"{layout.path} has no row{of} that can be pooled. Left out: {itemise(dropped)}.")
    sample = {use: np.concatenate([one[use] for one in samples]) for use in samples[0]}
    n, cases = _most(sample["n"]), _most(sample["cases"])
    kind = layout.kind
    if not kind and layout.dialect.name == OURS.name:
        kind = DISEASE if np.isfinite(sample["difference"]).any() else TIME if cases else QUANTITATIVE
    unit = unit_information(
        sample["error"], sample["frequency"], np.where(sample["n"] > 0, sample["n"], n or 1), sample["info"]
    )
    if len(
        shares := (sample["cases"] / np.maximum(sample["n"], 1))[
            (sample["cases"] > 0) & (sample["cases"] < sample["n"])
        ]
    ):
        unit = unit_of_cases(float(np.median(shares)), kind)
    record = CohortRecord(
        path=layout.path, program=layout.dialect.name, kind=kind, n=n, cases=cases or None, dropped=dropped
    )
    record.inflation = inflation(p_values)
    largest_p = (np.flatnonzero(p_values)[-1] + 1) / P_BINS if p_values.any() else 1
    is_known = bool(n and np.isfinite(sample["frequency"]).any())
    return Cohort(
        record,
        spill.path,
        spill.finish(),
        reader.chromosomes,
        read,
        unit,
        is_known,
        is_known and not kind and _is_no_disease(sample, unit),
        _discord(sample),
        largest_p,
    )


def unit_of_cases(share: float, kind: str) -> float:
    return share * (1 if kind == TIME else 1 - share)


def _most(values: NDArray) -> int | None:
    return round(float(np.nanmax(values))) if np.isfinite(values).any() else None


def _is_no_disease(sample: dict[str, NDArray], unit: float) -> bool:
    """Its errors are too small. Or alleles that one case at most should have lower the trait as often as raise it."""
    frequency = sample["frequency"]
    z = (sample["z"] * np.sign(0.5 - frequency))[unit * sample["n"] * 2 * frequency * (1 - frequency) < 1]
    low, high = np.sum(z < -NOTABLE_Z), np.sum(z > NOTABLE_Z)
    return unit > MOST_OF_A_DISEASE or bool(low + high >= FEWEST_TO_JUDGE and 3 * min(low, high) > max(low, high))


def _discord(sample: dict[str, NDArray]) -> float:
    some = np.abs(sample["effect"]) > UNCORRECTED_Z * sample["error"]
    return (
        float(np.median(np.abs(sample["z"] * sample["error"])[some] / np.abs(sample["effect"][some])))
        if some.any()
        else 1
    )


def describe_cohort(cohort: Cohort, journal: Journal) -> None:
    record = cohort.record
    journal.info(
        f"{record.path}: a table of {record.program}, with {counted(cohort.rows, 'row')}. Left out: "
        f"{itemise(record.dropped)}." + (f" Genomic inflation {record.inflation:.3f}." if record.inflation else "")
    )
    if count := record.dropped.get(UNPLACED):
        warn_of(record, f"has {counted(count, 'variant')} with no position, which cannot be matched.", journal)
    if count := record.dropped.get(OTHER_UNKNOWN):
        text = (
            "at sites of several alleles, whose commonest is not REF. Split those sites, or use PLINK's cols=+omitted."
        )
        warn_of(record, f"loses {counted(count, 'row')} {text}", journal)
    if not 1 / MOST_DISCORD < cohort.discord < MOST_DISCORD:
        text = "has p-values that its effects and standard errors do not give. Is a ratio in the column of betas?"
        warn_of(record, text, journal)
    if cohort.largest_p <= 0.5 and cohort.largest_p**cohort.rows < BY_CHANCE:
        text = "Rows that were chosen by their p-values, as by --pfilter, overstate the pooled effect."
        warn_of(record, f"has no p-value above {cohort.largest_p:g}. {text}", journal)


def is_quantitative(cohorts: list[Cohort], kind: str) -> bool:
    return kind == QUANTITATIVE or (not kind and any(one.seems_quantitative for one in cohorts))


def compare_scales(cohorts: list[Cohort], kind: str, journal: Journal) -> None:
    """Not every table names its kind of trait, and none its units. The standard errors hint at both."""
    known = [one for one in cohorts if one.knows_its_unit]
    if is_quantitative(cohorts, kind):
        compare_units([(one.unit, one.record) for one in known], journal)
    is_linear = any(one.record.program == BOLT.name for one in cohorts)
    for one in known:
        if is_linear and not one.record.kind and not one.seems_quantitative:
            text = "If they are, they cannot be pooled with BOLT-LMM's effects, which are linear."
            warn_of(one.record, f"has effects that may be log odds ratios. {text}", journal)
        if one.seems_quantitative and (kind == DISEASE or (kind == TIME and one.unit > 1)):
            warn_of(one.record, "has figures unlike those of a disease. Is its trait quantitative?", journal)
