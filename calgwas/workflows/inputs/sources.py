"""Opening the genotypes that a run names, in any format."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import polars as pl

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.fileset import Fileset, sex_and_traits, sex_codes
from calgwas.io.genotypes.variant_list import Shelf
from calgwas.io.genotypes.vcf.records import RecordCalls
from calgwas.io.tables.matching import few_found, find_rows, match_table
from calgwas.io.tables.samples import read_sample_table
from calgwas.kernels.packed import count_calls
from calgwas.workflows.inputs.dataset import Dataset
from calgwas.workflows.inputs.x_chromosome import settle_haploid_dosages, settle_x
from calgwas.workflows.options import Source
from calgwas.workflows.runtime.journal import Journal


def open_dataset(
    source: Source,
    journal: Journal,
    threads: int,
    given: Fileset | None = None,
    known: pl.DataFrame | None = None,
    scratch: Path | None = None,
) -> Dataset:
    """`given` are genotypes that are already open. `known` are a fit's samples, whose sexes come before the files'.

    With a `scratch` folder, long lists of variants are kept out of memory.
    """
    if source.format != "bgen" and (source.sample or source.ref_first):
        raise CalgwasError("--sample and --ref-first describe a --bgen file.")
    if len(source.sample) not in (0, 1, len(source.paths)):
        raise CalgwasError("give one --sample for all the BGEN files, or one for each.")
    # numba's first kernel and zarr are slow to load. Parsing does not hold the GIL, so both can go on at once.
    with journal.stage("open"), ThreadPoolExecutor(1) as background:
        background.submit(count_calls, np.zeros((0, 8), np.uint8), np.zeros(1, np.uint64))
        if source.format == "bfile":
            background.submit(import_module, "calgwas.io.genotypes.plink.bed_store")
        shelf = Shelf(scratch)
        filesets = [given] if given else [_open(source, index, threads, shelf) for index in range(len(source.paths))]
        if source.dosage_field and not all(isinstance(fileset.calls, RecordCalls) for fileset in filesets):
            raise CalgwasError("--dosage-field names a field of a VCF, or of VCF Zarr.")
        filesets = [settle_x(fileset, source, journal) for fileset in filesets]
        filesets[0] = with_sexes(filesets, source.update_sex)
        sexed = filesets[0].samples if known is None else known
        filesets = [settle_haploid_dosages(fileset, sexed, source, journal) for fileset in filesets]
    names = [fileset.name for fileset in filesets]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise CalgwasError(f"{repeated[0]} is given twice.")
    for fileset in filesets:
        journal.info(f"{fileset.name}: {len(fileset.samples):,} samples, {len(fileset.listed):,} variants.")
        for warning in fileset.warnings:
            journal.warn(warning)
    if source.format == "bgen":
        journal.info(f"The effect allele is each variant's {'second (--ref-first)' if source.ref_first else 'first'}.")
    dataset = Dataset(filesets)
    journal.record.inputs.update(dataset.fingerprints)
    return dataset


def _open(source: Source, index: int, threads: int, shelf: Shelf) -> Fileset:
    """Each reader is imported only if it is needed."""
    path = source.paths[index]
    if source.format == "zarr":
        from calgwas.io.genotypes.store import is_foreign, open_store
        from calgwas.io.genotypes.vcf.zarr_reader import open_vcf_zarr

        return open_vcf_zarr(path, source.dosage_field, shelf) if is_foreign(path) else open_store(path, shelf)
    if source.format == "pfile":
        from calgwas.io.genotypes.pgen.reader import open_pgen

        return open_pgen(path, shelf)
    if source.format == "bgen":
        from calgwas.io.genotypes.bgen.reader import open_bgen

        sample = source.sample[index % len(source.sample)] if source.sample else None
        return open_bgen(path, sample, source.ref_first, shelf)
    if source.format == "vcf":
        from calgwas.io.genotypes.vcf.reader import open_vcf

        return open_vcf(path, source.dosage_field, threads, shelf)
    from calgwas.io.genotypes.plink.files import open_plink

    return open_plink(path, shelf)


def with_sexes(filesets: list[Fileset], update: str | None) -> Fileset:
    """The first fileset speaks for all. It takes a sex that it lacks from the others, and any from --update-sex."""
    first = filesets[0]
    sex = first.samples["sex"].to_numpy()
    for other in filesets[1:] if not sex.all() else []:
        rows = find_rows(first.samples, other.samples)
        sex = np.where((sex == 0) & (rows >= 0), other.samples["sex"].to_numpy()[rows], sex)
    if update is not None:
        table = read_sample_table(update, "COLUMN")
        rows, (named, others) = match_table(first.samples, first.sample_file, table), sex_and_traits(table.values)
        if (rows < 0).all():
            raise CalgwasError(few_found(0, table, first.samples, first.sample_file))
        text = named if named is not None else others.to_series() if others.width else pl.Series([""])
        if not (codes := sex_codes(text).to_numpy()).any():
            raise CalgwasError(f"{update} has no sexes. Write 1 or M for male, and 2 or F for female.")
        sex = np.where(rows >= 0, codes[rows], sex)
    return replace(first, samples=first.samples.with_columns(sex=pl.Series(sex, dtype=pl.Int8)))
