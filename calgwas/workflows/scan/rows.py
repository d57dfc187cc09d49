"""A chunk's rows of the tables. What traits share is written once, and each trait fills in its own figures."""

import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.gwas.score.columns import SampleSets
from calgwas.gwas.score.statistic import Estimates
from calgwas.io.results.table import SMALLEST_P, STATUSES, VARIANT
from calgwas.kernels.scan import layout
from calgwas.kernels.text import Template

OF_VARIANTS = {name: name for name in VARIANT} | {
    "base_pair_location": "position",
    "rsid": "id",
}  # and its column there
Figures = dict[str, NDArray]  # by column


def shared_figures(counted: NDArray, calibration_error: NDArray, dosages: bool) -> Figures:
    """Of the traits that have the same samples. counted: (6, variants)."""
    minor = np.minimum(counted[layout.COPIES], counted[layout.ALLELES] - counted[layout.COPIES]).clip(0)
    tested = counted[layout.STATUS] == layout.TESTED
    figures = {
        "effect_allele_frequency": _frequency(counted),
        "n": counted[layout.N].astype(np.int64),
        "calibration_error": np.where(tested, np.round(calibration_error, 5), np.nan),
        "effective_n": np.round(counted[layout.EFFECTIVE_N], 1),
        "minor_allele_count": np.round(minor, 3) if dosages else np.rint(minor).astype(np.int64),
    }
    return figures | ({"info": np.round(counted[layout.INFO], 4)} if dosages else {})


def trait_figures(effects: NDArray, counted: NDArray, cases: NDArray | None, further: tuple[str, ...]) -> Figures:
    """effects: (figures, variants). After the kernel's five come those of the `further` columns."""
    figures = {
        "beta": effects[layout.BETA],
        "standard_error": effects[layout.ERROR],
        "p_value": np.maximum(np.exp(effects[layout.LOG_P]), SMALLEST_P),
        "neg_log_10_p_value": effects[layout.LOG_P] * (-1 / np.log(10)),
        "status": effects[layout.STATUS].astype(np.uint8),
    }
    for name, values in zip(further, effects[len(effects) - len(further) :], strict=True):
        figures[name] = np.maximum(values, SMALLEST_P) if name.startswith("p_value") else values
    if cases is not None:
        figures["risk_difference"] = effects[layout.DIFFERENCE].clip(-1, 1)
        for name, among in (("cases", cases), ("controls", counted - cases)):
            figures |= {f"n_{name}": among[layout.N].astype(np.int64), f"frequency_in_{name}": _frequency(among)}
    return figures


@dataclass(frozen=True)
class Tested:
    """The results of some variants and one set of traits, which are known by their places in it."""

    found: Estimates
    sets: SampleSets
    dosages: bool
    further: tuple[str, ...]

    @cached_property
    def log_p(self) -> NDArray:
        """(traits, variants)."""
        return self.found.effects[..., layout.LOG_P].T.copy()

    @cached_property
    def calibration_error(self) -> NDArray:
        return self.found.miscalibration / self.found.figures[:, layout.EVERYONE, layout.N].clip(1)

    def frequency(self, places: NDArray, rows: NDArray) -> NDArray:
        return _frequency(self._counted(self.sets.measured, places, rows))

    def figures(self, places: NDArray, rows: NDArray) -> Figures:
        """Of these pairs. Their traits are all case/control, or none is."""
        counted, has_cases = self._counted(self.sets.measured, places, rows), self.sets.cases[places[0]] is not None
        cases = self._counted([one or 0 for one in self.sets.cases], places, rows) if has_cases else None
        own = trait_figures(self.found.effects[rows, places].T, counted, cases, self.further)
        return own | shared_figures(counted, self.calibration_error[rows], self.dosages)

    def _counted(self, sets: list[int], places: NDArray, rows: NDArray) -> NDArray:
        return self.found.figures[rows, np.array(sets)[places]].T


def log_bound(most_p: float) -> float:
    """Of the p-values that are written as `most_p` or less, with their six digits."""
    digits, _, power = f"{most_p:.5e}".partition("e")
    return math.log(float(digits) + 5e-6) + int(power) * math.log(10)


def _frequency(counted: NDArray) -> NDArray:
    alleles = counted[layout.ALLELES]
    return (counted[layout.COPIES] / np.where(alleles > 0, alleles, np.nan)).clip(0, 1)


class RowWriter:
    """For one kind of table. Its columns of text are those of `variants`."""

    def __init__(self, variants: pl.DataFrame, names: tuple[str, ...]) -> None:
        self.figures = [name for name in names if OF_VARIANTS.get(name, name) not in variants.columns]
        self.template = Template.of(_with_holes(variants, names), len(variants), len(self.figures))

    def for_traits(self, shared: Figures, count: int) -> Callable[[Figures], Template]:
        """What writes the rows of each of so many traits, from its own figures."""
        if count == 1:
            return lambda own: self.template.fill([(shared | own)[name] for name in self.figures], STATUSES)
        begun = self.template.fill([shared.get(name) for name in self.figures])
        return lambda own: begun.fill([own[name] for name in self.figures if name not in shared], STATUSES)

    def pairs(self, rows: NDArray, figures: Figures, words: Sequence[str] = STATUSES) -> Template:
        """A line for each of these rows of the variants."""
        return self.template.fill([figures[name] for name in self.figures], words, rows)


def _with_holes(variants: pl.DataFrame, names: tuple[str, ...]) -> bytes:
    # Plain dictionaries of columns: each expression of polars would wait for a turn on its threads.
    known = {name: variants[own] for name in names if (own := OF_VARIANTS.get(name, name)) in variants.columns}
    table: dict[str, pl.Series] = {}
    for is_known, run in groupby(names, known.__contains__):
        if is_known:
            table |= {name: known[name] for name in run}
        else:
            holes = "\t".join("\0" for _ in run)
            table[str(len(table))] = pl.Series([holes]).new_from_index(0, len(variants))
    pl.DataFrame(table).write_csv(text := io.BytesIO(), separator="\t", include_header=False, quote_style="never")
    n_marks = len(names) + sum(name not in known for name in names)
    if np.count_nonzero(np.frombuffer(text.getbuffer(), np.uint8) < ord(" ")) != n_marks * len(variants):
        cleaned = variants.with_columns(pl.col(pl.String).str.replace_all(r"[\x00-\x1f]", "_"))
        return _with_holes(cleaned, names)  # a name held a tab, or our mark
    return text.getvalue()
