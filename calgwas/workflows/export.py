"""`calgwas export`: a finished run's tables, for the GWAS Catalog."""

from datetime import date
from pathlib import Path

from calgwas.errors import CalgwasError
from calgwas.gwas.chromosomes import HUMAN_AUTOSOMES, Kind, kind_of, plain_name
from calgwas.io.atomic import locked, with_suffix, writing
from calgwas.io.results.ssf import strict_table, write_ssf
from calgwas.io.results.table import read_table
from calgwas.workflows.runtime.journal import Journal, Listener, itemise
from calgwas.workflows.runtime.outputs import read_tables, table_labels
from calgwas.workflows.summary.stored import load_summary

CATALOG_CODES = {Kind.X: 23, Kind.PAR: 23, Kind.Y: 24, Kind.MT: 25}  # PLINK's 25 is the PAR, and its 26 is MT


def export_command(out: str, assembly: str, listener: Listener) -> None:
    journal, folder = Journal(listener), with_suffix(out, ".ssf")
    with locked(out):
        summary = load_summary(with_suffix(out, ".summary"))
        record = summary.record
        if record.pfilter:
            raise CalgwasError(f"the GWAS Catalog takes every variant, and {out} was scanned with --pfilter.")
        if not all(trait.n for trait in record.traits.values()):
            raise CalgwasError(f"GWAS-SSF needs the number of samples, and a table that {out} pooled does not give it.")
        tables = read_tables(out, record) if record.one_table else {}
        codes = {name: code for name in summary.chromosomes if (code := _code(name, record.fit.autosomes))}
        for (name, trait), label in zip(record.traits.items(), table_labels(list(record.traits)), strict=True):
            binary = trait.binary
            table, dropped = strict_table(
                tables[name] if tables else read_table(Path(out).with_name(trait.table)), codes
            )
            if table.is_empty():
                raise CalgwasError(f"GWAS-SSF allows no variant of {trait.table}: {itemise(dropped)}.")
            samples = {"sample_size": trait.n, "case_control_study": binary}
            if trait.cases is not None:
                samples |= {"case_count": trait.cases, "control_count": trait.n - trait.cases}
            metadata = {
                "date_metadata_last_modified": date.today(),
                "genome_assembly": assembly,
                "trait_description": [name],
                "samples": [samples],
                "analysis_software": f"calgwas {record.version}",
                "adjusted_covariates": record.fit.covariates,
            }
            with writing(folder):
                folder.mkdir(exist_ok=True)
            write_ssf(folder / f"{label}.tsv.gz", table, metadata)
            journal.info(f"Wrote {folder / label}.tsv.gz, with {len(table):,} variants. Dropped: {itemise(dropped)}.")


def _code(name: str, n_autosomes: int) -> int | None:
    if (kind := kind_of(name, n_autosomes)) != Kind.AUTOSOME:
        return CATALOG_CODES[kind]
    name = plain_name(name)
    return int(name) if name.isdecimal() and int(name) <= HUMAN_AUTOSOMES else None
