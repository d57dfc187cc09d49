"""A table's rows, a block at a time, on one scale whichever program wrote them."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.associations.dialects import NUMBERS, REGENIE
from calgwas.io.associations.layout import Layout
from calgwas.io.associations.source import text_blocks
from calgwas.io.results.table import as_cell, header
from calgwas.kernels.meta import lines
from calgwas.kernels.meta.names import Names
from calgwas.kernels.vectors import VECTOR_BYTES

NAMED = ("effect_allele", "other_allele", "id")
CONTROLS = dict.fromkeys(range(ord(" ")), "_")
UNCORRECTED_Z, UNCORRECTED_LOG_P = 1.5, -2.0  # nearer the mean, no program corrects a p-value
Z_OF_NO_P = 37.5  # at least, if a p-value was too small for the program that wrote it
OTHER_UNKNOWN = "whose other allele is not known"
LAST_POSITION = (1 << 32) - 1
READ, OTHER_ROWS, UNTESTED, UNPLACED = "read", "of other terms or traits", "with no estimate", "with no position"


class Rows(NamedTuple):
    chromosome: NDArray  # a code
    numbers: dict[str, NDArray]  # by use. The effect is never a ratio, p is its logarithm, and there is a z.
    names: Names


def as_table(names: Names) -> pl.DataFrame:
    text, schema = io.BytesIO(header(NAMED) + names.lines.tobytes()), dict.fromkeys(NAMED, pl.String)
    table = pl.read_csv(text, separator="\t", quote_char=None, schema=schema, encoding="utf8-lossy", null_values="#NA")
    return table.fill_null(".")


def as_names(variants: pl.DataFrame) -> Names:
    effect, other, ids = ([(cell or ".").translate(CONTROLS) for cell in variants[name].to_list()] for name in NAMED)
    lines = [f"{one.upper()}\t{two.upper()}\t{id}\n".encode() for one, two, id in zip(effect, other, ids, strict=True)]
    return Names.of([np.frombuffer(b"".join(lines), np.uint8)], np.array(list(map(len, lines)), np.int64))


class RowReader:
    """It gives the rows that have an estimate and a position, and counts the others."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.uses, self.n_lines = layout, layout.numbers(at_first=True), 0
        self.grammar = layout.grammar(self.uses)
        self.counts, self.chromosomes, self._codes = Counter[str](), list[str](), dict[int, int]()
        self._baseless = list[int]()

    def __iter__(self) -> Iterator[Rows]:
        for block in text_blocks(self.layout.path):
            parsed = self._parse(block)
            count = int(parsed.counts[lines.ROWS])
            self.counts.update({READ: count + int(parsed.counts[lines.PASSED_OVER])})
            self.counts.update({OTHER_ROWS: int(parsed.counts[lines.PASSED_OVER])})
            numbers = {use: np.broadcast_to(np.nan, count) for use in NUMBERS}
            numbers |= {use: np.full(count, np.nan) for use in ("error", "frequency") if use not in self.uses}
            numbers |= zip(self.uses, parsed.numbers[:, :count], strict=True)
            numbers = self._on_one_scale(numbers, parsed.is_turned)
            rows = Rows(
                self._chromosomes(block, parsed.chromosomes[:, :count]),
                numbers,
                Names(parsed.names, parsed.starts[: count + 1]),
            )
            if len((rows := self._usable(rows)).chromosome):
                yield rows
                if self.uses != (later := self.layout.numbers(at_first=False)):
                    self.uses, self.grammar = later, self.layout.grammar(later)

    def _parse(self, block: bytearray) -> lines.Parsed:
        text, length = np.frombuffer(block, np.uint8), block.rindex(b"\n") + 1
        most = length // self.grammar.width + 1
        parsed = lines.Parsed(
            np.empty((len(self.grammar.numbers), most)),
            np.empty((3, most), np.int64),
            np.empty(most, bool),
            np.empty(len(text), np.uint8),
            np.empty(most + 1, np.int64),
            np.empty(self.grammar.width + 2 + VECTOR_BYTES, np.int64),
            np.array([0, 0, 0, lines.NO_FAULT]),
        )
        lines.parse_lines(text, length, self.grammar, parsed)
        self.n_lines += int(parsed.counts[lines.LINES])
        where, fault = f"{self.layout.path}, line {self.n_lines}", parsed.counts[lines.FAULT]
        if fault == lines.WRONG_WIDTH:
            raise CalgwasError(f"{where}: it does not have the header's {self.grammar.width} columns. Is the file cut?")
        if fault != lines.NO_FAULT:
            cell = block[parsed.cells[fault] + 1 : parsed.cells[fault + 1]].decode(errors="replace").strip()
            raise CalgwasError(f"{where}: {self.layout.header[fault].strip()} is '{cell[:40]}', which is not a number.")
        return parsed

    def _chromosomes(self, block: bytearray, parsed: NDArray) -> NDArray:
        firsts = np.flatnonzero(np.diff(parsed[0], prepend=~parsed[0, :1]))
        hashes, examples, inverse = np.unique(parsed[0, firsts], return_index=True, return_inverse=True)
        for row in np.sort(firsts[examples]).tolist():
            if self._codes.setdefault(int(parsed[0, row]), len(self.chromosomes)) == len(self.chromosomes):
                name = as_cell(block[parsed[1, row] : parsed[2, row]].decode(errors="replace"))
                self.chromosomes.append(re.sub(r"^(\d+)\.0$", r"\1", name))  # as pandas may write a number
        codes = np.array([self._codes[one] for one in hashes.tolist()], np.int64)
        return np.repeat(codes[inverse], np.diff(firsts, append=parsed.shape[1]))

    def _on_one_scale(self, numbers: dict[str, NDArray], is_turned: NDArray) -> dict[str, NDArray]:
        effect, frequency, position = numbers["effect"], numbers["frequency"], numbers["position"]
        self._refuse("frequency", (frequency < 0) | (frequency > 1.001), frequency, "a frequency")
        self._refuse("position", (position > LAST_POSITION) | (np.floor(position) < position), position, "a position")
        self._refuse("error", numbers["error"] < 0, numbers["error"], "a standard error")
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if self.layout.has_scores:
                numbers["p"] = np.abs(numbers["p"]) * -np.log(10)
            elif (numbers["p"] > 1e-3).any():
                self._refuse("p", numbers["p"] > 1e-3, np.exp(numbers["p"]), "a p-value")
            if self.layout.has_ratios:
                self._refuse("effect", effect < 0, effect, "a ratio")
                effect = numbers["effect"] = np.log(effect)
            numbers["z"] = self._z(numbers)
        turned = np.flatnonzero(is_turned[: len(effect)])
        effect[turned], numbers["z"][turned], frequency[turned] = (
            -effect[turned],
            -numbers["z"][turned],
            1 - frequency[turned],
        )
        if "n" not in self.layout.columns:
            numbers["n"] = numbers["cases"] + numbers["controls"]
        return numbers

    def _z(self, numbers: dict[str, NDArray]) -> NDArray:
        """That of the p-value, which may be corrected where the error is not. It gives a missing error too."""
        from scipy.special import ndtri_exp

        plain, log_p = numbers["effect"] / numbers["error"], numbers["p"]
        some = np.flatnonzero(~(np.abs(plain) < UNCORRECTED_Z) | (log_p < UNCORRECTED_LOG_P))
        effect, error = numbers["effect"][some], numbers["error"][some]
        z = np.sign(effect) * -ndtri_exp(np.minimum(log_p[some], 0) - np.log(2))
        numbers["error"][some] = np.where(
            np.isnan(error), effect / np.where(np.isinf(z), np.sign(z) * Z_OF_NO_P, z), error
        )
        plain[some] = np.where(np.isfinite(z), z, effect / numbers["error"][some])
        return plain

    def _refuse(self, use: str, wrong: NDArray, values: NDArray, what: str) -> None:
        if wrong.any():
            heading = self.layout.header[self.layout.columns[use]].strip()
            raise CalgwasError(f"{self.layout.path}: {heading} holds {values[wrong][0]:g}, which cannot be {what}.")

    def _usable(self, rows: Rows) -> Rows:
        numbers = rows.numbers
        tested = (np.abs(numbers["effect"]) < 1e30) & (numbers["error"] > 1e-30) & (numbers["error"] < 1e30)
        if self.layout.dialect.name == REGENIE.name and "p" in self.layout.columns:
            tested &= ~np.isnan(numbers["p"])  # its correction failed, and it wrote the uncorrected effect
        placed = tested & (numbers["position"] > 0)
        kept = np.flatnonzero(placed if "other" in self.layout.columns else placed & ~self._lack_a_base(rows))
        left = [len(tested), int(tested.sum()), int(placed.sum()), len(kept)]
        self.counts.update(dict(zip((UNTESTED, UNPLACED, OTHER_UNKNOWN), (-np.diff(left)).tolist(), strict=True)))
        if len(kept) == len(tested):
            return rows
        return Rows(rows.chromosome[kept], {use: own[kept] for use, own in numbers.items()}, rows.names.take(kept))

    def _lack_a_base(self, rows: Rows) -> NDArray:
        """PLINK 2 holds each allele of a site against the commonest. If REF has a row, it is not that one."""
        place, (text, starts) = (
            rows.chromosome << 32 | np.nan_to_num(rows.numbers["position"]).astype(np.int64),
            rows.names,
        )
        for row in np.unique(
            np.searchsorted(starts, np.flatnonzero(rows.names.lines == ord(",")), "right") - 1
        ).tolist():
            if b"," in text[starts[row] : starts[row + 1]].tobytes().rpartition(b"\t")[0]:
                self._baseless.append(int(place[row]))
        found, self._baseless = np.isin(place, self._baseless), self._baseless[-1:]  # a site may span two blocks
        return found
