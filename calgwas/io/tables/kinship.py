"""Lists of related pairs: the .kin0 of PLINK 2 or KING, KING's .kin, and UK Biobank's list."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic
from calgwas.io.tables.text import Row, read_rows

EVIDENCE = ("NSNP", "HETHET", "IBS0")
SYNONYMS = {"ID1": "IID1", "ID2": "IID2", "N_SNP": "NSNP"}
UNKNOWN = ("", "NA", "NAN", "-NAN", ".")
HIGHEST_KINSHIP = 0.75  # twins have a half, but an estimate may pass that


@dataclass(frozen=True)
class PairList:
    first: pl.DataFrame  # iid, and perhaps fid
    second: pl.DataFrame
    kinship: NDArray
    evidence: NDArray  # (3, pairs) by EVIDENCE, and NaN where unknown
    n_unknown: int = 0  # pairs that were listed with no kinship

    def ids(self) -> pl.DataFrame:
        """The first samples, and then the second."""
        return pl.concat([self.first, self.second], how="diagonal").fill_null("")


def _names(cells: list[str]) -> list[str]:
    return [SYNONYMS.get(name, name) for name in (cell.lstrip("#").upper() for cell in cells)]


def _is_header(cells: list[str]) -> bool:
    return {"IID1", "IID2", "KINSHIP"} <= set(_names(cells))


def read_pair_list(path: str, least_kinship: float) -> PairList:
    """Only the related pairs are kept, since a list may have every pair of a cohort."""
    rows = read_rows(path, _is_header)
    if not _is_header((header := next(rows, Row(0, []))).cells):
        raise CalgwasError(
            f"{path} is not a list of related pairs: its first line must name the columns ID1 (or IID1), ID2 and "
            "Kinship. Give the .kin0 of KING, or of plink2 --make-king-table."
        )
    names = _names(header.cells)
    kinship_at = names.index("KINSHIP")
    evidence_at = [names.index(name) if name in names else None for name in EVIDENCE]
    kept, numbers, n_rows, n_unknown = [], [], 0, 0
    for row in rows:
        if len(row.cells) != len(names):
            raise CalgwasError(
                f"{path}, line {row.line}: {len(row.cells)} columns, but the header has {len(names)}. Is the file cut?"
            )
        if (kinship := _number(path, row, kinship_at, names)) > HIGHEST_KINSHIP:
            raise CalgwasError(
                f"{path}, line {row.line}: the kinship is {kinship}, but twins have 0.5. Halve a PI_HAT."
            )
        n_rows, n_unknown = n_rows + 1, n_unknown + math.isnan(kinship)
        if kinship >= least_kinship:
            kept.append(row.cells)
            numbers.append(
                [kinship, *(math.nan if at is None else _number(path, row, at, names) for at in evidence_at)]
            )
    if n_unknown == n_rows > 0:
        raise CalgwasError(
            f"{path} gives no kinship for any of its {n_rows:,} pairs. Give the numbers, or leave --kinship out, and "
            "the relatives will be searched for."
        )

    def ids(side: int) -> pl.DataFrame:
        sources = {"fid": f"FID{side}" if f"FID{side}" in names else "FID", "iid": f"IID{side}"}
        places = {column: names.index(name) for column, name in sources.items() if name in names}
        return pl.DataFrame([pl.Series(name, [cells[at] for cells in kept], pl.String) for name, at in places.items()])

    table = np.array(numbers).reshape(-1, 1 + len(EVIDENCE)).T
    kinships, compared, shares = table[0], table[1], table[2:]
    if (shares > 1).any():  # plink2's `counts`. Their ratio tells a parent from a sibling even where NSNP is unknown.
        shares /= np.where(compared > 0, compared, 1)
    return PairList(ids(1), ids(2), kinships, table[1:], n_unknown)


def _number(path: str, row: Row, column: int, names: list[str]) -> float:
    text = row.cells[column]
    try:
        return math.nan if text.upper() in UNKNOWN else float(text.replace(",", "."))
    except ValueError:
        raise CalgwasError(f"{path}, line {row.line}: {names[column]} is '{text}'. Give a number, or NA.") from None


def write_kin0(path: Path, pairs: PairList) -> None:
    """With PLINK 2's columns."""
    columns = [
        ids[name].alias(f"{name.upper()}{side}")
        for side, ids in enumerate((pairs.first, pairs.second), 1)
        for name in ids.columns
    ]
    numbers = zip((*EVIDENCE, "KINSHIP"), (*pairs.evidence, pairs.kinship), strict=True)
    table = pl.DataFrame(columns + [pl.Series(name, values, nan_to_null=True) for name, values in numbers])
    table = table.with_columns(pl.col("NSNP").cast(pl.Int64, strict=False)).rename(
        {columns[0].name: f"#{columns[0].name}"}
    )
    with atomic(path) as temporary:
        temporary.write_bytes(table.write_csv(separator="\t", null_value="NA").encode())
