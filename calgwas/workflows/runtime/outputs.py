"""The names of a run's files: none may replace an input, and those of an earlier run are pointed out."""

import glob
import gzip
import hashlib
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import polars as pl

from calgwas.io.atomic import refuse_to_replace, with_suffix
from calgwas.io.files import fingerprint
from calgwas.io.results.table import VARIANT, as_cell, columns, file_labels, read_table
from calgwas.workflows.options import TABLE_FORMATS, Output
from calgwas.workflows.runtime.journal import Journal
from calgwas.workflows.runtime.record import RunRecord

# OUT.TRAIT.loci.tsv and the like, which go with a trait's table
COMPANIONS = (".loci", ".genes", ".scores", ".finemap", ".signals")
EARLIER_TABLES_NAMED = 20


def table_labels(traits: list[str]) -> list[str]:
    """What stands for each trait in OUT.TRAIT.tsv. The table of 'bmi.loci' must not be the loci of 'bmi'."""
    labels = file_labels(traits)
    taken = {f"{label}{suffix}".casefold() for label in labels for suffix in COMPANIONS}
    return [
        f"{label}~{hashlib.sha256(name.encode()).hexdigest()[:8]}" if label.casefold() in taken else label
        for name, label in zip(traits, labels, strict=True)
    ]


def table_paths(output: Output, traits: list[str]) -> list[Path]:
    labels = ["results"] if output.one_table else table_labels(traits)
    return [with_suffix(output.prefix, f".{label}.{output.format}") for label in labels]


def genes_prefix(out: str) -> str:
    """Of the log, the record and the parts of `genes`, so that a scan may have the same --out."""
    return f"{out}.genes"


def gene_paths(output: Output, traits: list[str]) -> list[Path]:
    return [with_suffix(output.prefix, f".{label}.genes.{output.format}") for label in table_labels(traits)]


def finemap_prefix(out: str) -> str:
    """As for `genes`."""
    return f"{out}.finemap"


def finemap_paths(output: Output, traits: list[str] | None = None) -> list[Path]:
    """Those of the variants, and then those of the signals. With no traits, one of each."""
    labels = [""] if traits is None else [f".{label}" for label in table_labels(traits)]
    endings = (f".{kind}.{output.format}" for kind in ("finemap", "signals"))
    return [with_suffix(output.prefix, label + ending) for ending in endings for label in labels]


def covariance_paths(out: str, traits: list[str], kind: str) -> list[Path]:
    return [with_suffix(out, f".{label}.{kind}.cov") for label in table_labels(traits)]


def qtl_paths(out: str) -> list[Path]:
    paths = [with_suffix(out, suffix) for suffix in (".cis.tsv", ".pairs.parquet", ".trans.parquet")]
    return paths + finemap_paths(Output(out))


def loci_paths(output: Output, traits: list[str]) -> list[Path]:
    if output.one_table:
        return [with_suffix(output.prefix, ".loci.tsv")]
    return [with_suffix(output.prefix, f".{label}.loci.tsv") for label in table_labels(traits)]


def read_tables(out: str, record: RunRecord) -> dict[str, pl.DataFrame]:
    """A finished scan's, by trait."""
    paths = {name: Path(out).with_name(trait.table) for name, trait in record.traits.items()}
    if not record.one_table:
        return {name: read_table(path) for name, path in paths.items()}
    whole = read_table(next(iter(paths.values())))
    found, further = whole.partition_by("trait", as_dict=True), set(whole.columns) - set(columns(True, False, True))
    return {
        name: found.get((as_cell(name),), whole.clear()).select(
            one for one in whole.columns[:-1] if one in further or one in columns(trait.binary, trait.timed, True)
        )
        for name, trait in record.traits.items()
    }


def check_results(output: Output, traits: list[str], given: Iterable[str], recorded: dict[str, str]) -> None:
    """Refuse results that would replace a file `given` to this run, or one that its fit `recorded` by fingerprint."""
    paths = [*table_paths(output, traits), *(with_suffix(output.prefix, end) for end in (".summary", ".html"))]
    paths += loci_paths(output, traits)
    # The fit may have been made in another folder, so a recorded path also counts by its name and content.
    known = {(Path(path).name, digest) for path, digest in recorded.items()}
    names = {name for name, _ in known}
    same = [path for path in paths if path.name in names and path.is_file() and (path.name, fingerprint(path)) in known]
    refuse_to_replace(paths, [*given, *recorded, *same])


def warn_of_earlier(paths: list[Path], journal: Journal) -> None:
    for path in [path for path in paths if path.exists()][:EARLIER_TABLES_NAMED]:
        journal.warn(f"{path} is from an earlier run, and was left as it is.")


def warn_of_earlier_results(output: Output, written: list[Path], skipped: list[str], journal: Journal) -> None:
    """They are left, since a loop over traits may share one prefix."""
    prefix, ours = Path(output.prefix), {path.name for path in written}
    ours |= {f"{name.removesuffix(f'.{output.format}')}{suffix}.tsv" for name in ours for suffix in COMPANIONS}
    ours |= {path.name for path in loci_paths(output, [])}
    beside = sorted(prefix.parent.glob(f"{glob.escape(prefix.name)}.*"))
    runs = {path.name.removesuffix("summary") for path in beside if path.suffix == ".summary"}
    longer_prefixes = tuple(runs - {f"{prefix.name}."})
    endings = tuple(f".{format}" for format in TABLE_FORMATS)
    earlier = [
        path
        for path in beside
        if path.name.endswith(endings)
        and path.name not in ours
        and not any(path.name.startswith(run) and path.name[len(run) :] not in TABLE_FORMATS for run in longer_prefixes)
        and _is_a_table(path)
    ]
    with_a_table = {f"{path.name.removesuffix(ending)}.loci.tsv" for path in earlier for ending in endings}
    earlier = [path for path in earlier if path.name not in with_a_table]  # one warning is enough for a trait
    of_skipped = {f"{prefix.name}.{label}{ending}" for label in file_labels(skipped) for ending in endings}
    earlier.sort(key=lambda path: path.name not in of_skipped)
    folders = [path for suffix in (".ssf", ".plots") if (path := with_suffix(prefix, suffix)).is_dir()]
    warn_of_earlier(earlier, journal)
    warn_of_earlier(folders, journal)
    if (more := len(earlier) - EARLIER_TABLES_NAMED) > 0:
        journal.warn(f"so are {more:,} more tables. {prefix}.json names those of this run.")


def _is_a_table(path: Path) -> bool:
    first = list(VARIANT)
    with suppress(OSError, EOFError, zlib.error, pl.exceptions.PolarsError):
        if path.is_file():
            with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
                if path.suffix == ".parquet":
                    return list(pl.read_parquet_schema(file.name))[:4] == first
                return file.read(200).startswith("\t".join(first).encode())
    return False
