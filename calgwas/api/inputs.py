"""Turning the Python API's arguments into what the commands take. Tables go through the one table reader."""

import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import zarr

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.arrays import NAME, as_frame, open_array
from calgwas.io.genotypes.fileset import Fileset
from calgwas.io.tables.samples import FID_NAMES, IID_NAMES, plain
from calgwas.workflows.inputs.columns import expand_names
from calgwas.workflows.options import Source, expand_paths, split_list

FILES = ("kinship", "sample", "extract", "exclude", "keep", "remove", "condition_list")
LISTS = (
    *FILES,
    "chr",
    "not_chr",
    "range",
    "snps",
    "condition",
    "pheno_name",
    "events",
    "entries",
    "covar_name",
    "categorical",
    "missing_code",
    "split_par",
    "aaf_bins",
)
OF_THE_SOURCE = ("sample", "ref_first", "update_sex", "dosage_field", "split_par")
SUFFIXES = {
    "bfile": (".bed", ".bim", ".fam"),
    "pfile": (".pgen", ".pvar", ".psam"),
    "bgen": (".bgen",),
    "vcf": (".vcf", ".vcf.gz", ".vcf.bgz", ".bcf"),
}


@dataclass(frozen=True)
class Inputs:
    source: Source
    fileset: Fileset | None
    options: dict[str, Any]
    folder: Path


def prepare_inputs(
    genotypes: Any, traits: Any, covariates: Any, samples: Any, variants: Any, options: dict[str, Any], folder: Path
) -> Inputs:
    options = {name: _plain(name, value) for name, value in options.items() if value is not None}
    for name in FILES:
        if absent := [path for path in options.get(name, ()) if not Path(path).exists()]:
            raise CalgwasError(f"`{name}` takes the paths of files, and {absent[0]} does not exist.")
    paths, fileset = _paths(genotypes), None
    if paths is None:
        if "scheduler" in options:
            raise CalgwasError("a cluster's workers cannot read an array of this process. Give them a path.")
        fileset = open_array(genotypes, samples, variants)
    elif samples is not None or variants is not None:
        raise CalgwasError("`samples` and `variants` name the rows and columns of an array. A file names its own.")
    elif len(formats := {_format(path) for path in paths}) != 1:
        raise CalgwasError("give one or more filesets, all of one format.")
    by_row = fileset if samples is None and not hasattr(genotypes, "coords") else None
    for name, table, file in (("pheno", traits, "traits"), ("covar", covariates, "covariates")):
        if table is not None:
            same = name == "covar" and table is traits
            options[name] = options["pheno"] if same else _table_path(table, name.upper(), folder / file, by_row)
    if declared := _numbered_categories(traits, covariates, options):
        options["categorical"] = (*options.get("categorical", ()), *declared)
    described = {name: options[name] for name in OF_THE_SOURCE if name in options}
    source = Source(formats.pop() if paths else "array", paths or (NAME,), options.get("chr_set"), **described)
    return Inputs(source, fileset, options, folder)


def _numbered_categories(traits: Any, covariates: Any, options: dict[str, Any]) -> list[str]:
    """The covariates whose type is a category. Their labels may be numbers, which text would not tell from amounts."""
    table = traits if covariates is None and options.get("covar_name") else covariates
    columns = table.items() if isinstance(table, dict) else ()
    types = {str(name): getattr(values, "dtype", None) for name, values in columns}
    if hasattr(table, "columns"):
        types = dict(zip(map(str, table.columns), table.dtypes, strict=True))
    elif hasattr(table, "name") and hasattr(table, "dtype"):  # one column
        types = {str(table.name): table.dtype}
    available = list(types)
    used = set(expand_names(options.get("covar_name", ()), available))
    if not used:
        used = set(available) - set(expand_names(options.get("pheno_name", ()) * (table is traits), available))
    names = [name for name, kind in types.items() if str(kind).lower().startswith(("categor", "enum"))]
    return [name for name in names if name in used and plain(name) not in IID_NAMES + FID_NAMES]


def _plain(name: str, value: Any) -> Any:
    """As the command line would give it."""
    if name in LISTS:
        alone = isinstance(value, str | Real | os.PathLike)
        items = tuple(map(str, [value] if alone else value))
        return expand_paths(items) if name in FILES else split_list(items[0], name) if alone else items
    return (
        os.fspath(value) if isinstance(value, os.PathLike) else value.item() if isinstance(value, np.generic) else value
    )


def _paths(genotypes: Any) -> tuple[str, ...] | None:
    """None for an array."""
    store, inner = (
        (genotypes.store, f"/{genotypes.path}".rstrip("/")) if isinstance(genotypes, zarr.Group) else (genotypes, "")
    )
    if isinstance(store, zarr.storage.LocalStore):
        return (f"{store.root}{inner}",)
    if isinstance(store, zarr.storage.FsspecStore):
        return (f"{store.fs.unstrip_protocol(store.path)}{inner}",)
    items = genotypes if isinstance(genotypes, list | tuple) else [genotypes]
    return expand_paths(map(os.fspath, items)) if all(isinstance(item, str | os.PathLike) for item in items) else None


def _format(path: str) -> str:
    for name, suffixes in SUFFIXES.items():
        if path.endswith(suffixes) or Path(f"{path}{suffixes[0]}").is_file() and name.endswith("file"):
            return name
    return "zarr" if "://" in path or path.endswith(".zarr") or Path(path).is_dir() else "bfile"


def _table_path(table: Any, unnamed: str, path: Path, by_row: Fileset | None) -> str:
    """Only an array whose samples have no IDs may have a table with none, which is then in the same order."""
    if isinstance(table, str | os.PathLike):
        return os.fspath(table)
    if isinstance(table, np.ndarray | list):
        columns = np.ma.asarray(table).reshape(len(table), -1).T
        table = {f"{unnamed}{index + 1}": column for index, column in enumerate(columns)}
    frame = as_frame(table)
    if not any(plain(name) in IID_NAMES for name in frame.columns):
        if by_row is not None and len(frame) != len(by_row.samples):
            raise CalgwasError(
                f"the {path.name} have {len(frame):,} rows and no sample IDs, but {NAME} are "
                f"{len(by_row.samples):,} samples × {len(by_row.variants):,} variants."
            )
        if by_row is None:
            raise CalgwasError(
                f"the {path.name} need a column of sample IDs, named IID. Only with an array that has no `samples` "
                "may they have a row for each of its rows instead."
            )
        frame = frame.with_columns(IID=by_row.samples["iid"])
    try:
        frame.write_csv(path, separator="\t", null_value="NA")
    except pl.exceptions.PolarsError as error:
        raise CalgwasError(f"the {path.name} must hold numbers and text: {error}") from error
    return str(path)


def phenotype_path(table: Any, path: Path) -> str:
    if isinstance(table, str | os.PathLike):
        return os.fspath(table)
    try:
        as_frame(table).write_csv(path, separator="\t", null_value="NA")
    except pl.exceptions.PolarsError as error:
        raise CalgwasError(f"the traits must hold numbers and text: {error}") from error
    return str(path)
