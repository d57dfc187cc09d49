"""What the functions return."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from calgwas.api.options import PathLike
from calgwas.errors import CalgwasError
from calgwas.io.atomic import refuse_to_replace, with_suffix
from calgwas.io.results.table import read_table
from calgwas.io.tables.gene_models import read_genes
from calgwas.workflows.options import Output
from calgwas.workflows.runtime.outputs import finemap_paths, qtl_paths, read_tables
from calgwas.workflows.summary.stored import load_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """What `assoc` and `scan` return."""

    tables: dict[str, pl.DataFrame]  # by trait
    record: dict[str, Any]  # as in run.json: with `warnings`, and the `skipped` traits

    def __init__(self, out: str, record: dict[str, Any]) -> None:
        self.record, self._summary = record, load_summary(with_suffix(out, ".summary"))
        self.tables = read_tables(out, self._summary.record)

    @property
    def table(self) -> pl.DataFrame:
        """All traits' rows, with the trait's name in the last column."""
        return _stacked(self.tables)

    def manhattan(self, trait: str | None = None) -> "Figure":
        """Of the named trait, or else the first."""
        from calgwas.workflows.report import plots

        return plots.manhattan(self._summary, self._index(trait))

    def qq(self, trait: str | None = None) -> "Figure":
        from calgwas.workflows.report import plots

        return plots.qq(self._summary, self._index(trait))

    def save_report(self, path: PathLike, genes: PathLike | None = None) -> None:
        """`genes` is a GFF3, GTF or BED file."""
        from calgwas.workflows.report.page import save_page

        refuse_to_replace([Path(path)], [Path(genes)] if genes else [])
        tables = [self.tables.get(name, pl.DataFrame()) for name in self._summary.record.traits]
        for warning in save_page(Path(path), self._summary, tables, read_genes(Path(genes)) if genes else None):
            warnings.warn(warning, stacklevel=2)

    def _index(self, trait: str | None) -> int:
        if trait is not None and trait not in self.tables:
            raise CalgwasError(f"there is no trait '{trait}'. The traits are: {', '.join(self.tables)}.")
        return 0 if trait is None else list(self.tables).index(trait)


class GeneResults:
    """What `genes` returns. Its members mean what those of `Results` do."""

    tables: dict[str, pl.DataFrame]
    record: dict[str, Any]

    def __init__(self, out: str, record: dict[str, Any]) -> None:
        self.record = record
        self.tables = {name: read_table(Path(out).with_name(own["table"])) for name, own in record["traits"].items()}

    @property
    def table(self) -> pl.DataFrame:
        return _stacked(self.tables)


class FinemapResults:
    """What `finemap` returns. `tables` and `table` have a row for each variant of each locus."""

    tables: dict[str, pl.DataFrame]
    signals: pl.DataFrame  # a row for each credible set, with the trait's name in the last column
    record: dict[str, Any]

    def __init__(self, out: str, record: dict[str, Any]) -> None:
        names = list(record["traits"])
        read = [read_table(path) for path in finemap_paths(Output(out), names)]
        self.record, self.tables = record, dict(zip(names, read, strict=False))
        self.signals = _stacked(dict(zip(names, read[len(names) :], strict=True)))

    @property
    def table(self) -> pl.DataFrame:
        return _stacked(self.tables)


class QtlResults:
    """What `qtl` returns."""

    cis: pl.DataFrame  # a row for each trait
    pairs: pl.DataFrame
    trans: pl.DataFrame | None
    finemap: pl.DataFrame | None
    signals: pl.DataFrame | None
    record: dict[str, Any]

    def __init__(self, out: str, record: dict[str, Any]) -> None:
        cis, pairs, trans, *mapped = qtl_paths(out)
        self.record, self.cis, self.pairs = record, read_table(cis), read_table(pairs)
        self.cis = self.cis.with_columns(pl.col(pl.String).exclude("trait").replace("NA", None))
        self.trans = None if record["qtl"]["trans_pairs"] is None else read_table(trans)
        self.finemap, self.signals = (None if record["qtl"]["signals"] is None else read_table(path) for path in mapped)


def _stacked(tables: dict[str, pl.DataFrame]) -> pl.DataFrame:
    named = [table.with_columns(trait=pl.lit(name)) for name, table in tables.items()]
    return pl.concat(named, how="diagonal").select(pl.exclude("trait"), "trait")
