"""The commands `assoc`, `fit`, `scan`, `genes` and `qtl`, and what they return."""

import os
import shutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

import numpy as np
import polars as pl

from calgwas.api.inputs import Inputs, phenotype_path, prepare_inputs
from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic, refuse_to_replace, with_suffix
from calgwas.io.results.table import read_table
from calgwas.io.tables.gene_models import read_genes
from calgwas.workflows.assoc import assoc_command
from calgwas.workflows.fit.command import fit_command
from calgwas.workflows.fit.request import FitRequest
from calgwas.workflows.options import Conditions, GeneSets, LocusOptions, Output, Running, VariantFilters, Windows, pick
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.runtime.outputs import qtl_paths, read_tables
from calgwas.workflows.scan.command import ScanRequest, scan_command
from calgwas.workflows.summary.stored import load_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]
Names = str | Sequence[str]
Files = PathLike | Sequence[PathLike]
PLAIN_TYPES: dict[Any, Any] = {int: Integral, float: Real, bool: Integral | np.bool_, str: str}


class CommonOptions(TypedDict, total=False):
    """The command's flags, with the same meanings and defaults."""

    pheno_name: Names
    sample: Files
    ref_first: bool
    dosage_field: str
    split_par: str | Sequence[int]
    extract: Files
    exclude: Files
    chr: int | str | Sequence[int | str]
    not_chr: int | str | Sequence[int | str]
    autosome: bool
    range: Names
    snps: Names
    hwe: float
    maf: float
    max_maf: float
    mac: int
    geno: float
    mach_r2_filter: float
    nonfounders: bool
    threads: int
    memory: int
    scheduler: str


class ConditionOptions(CommonOptions, total=False):
    condition: Names
    condition_list: Files


class ScanOptions(ConditionOptions, total=False):
    clump_p1: float
    clump_kb: float
    clump_r2: float
    significance: float
    pfilter: float
    one_table: bool


class GeneOptions(ConditionOptions, total=False):
    anno_file: PathLike
    set_list: PathLike
    mask_def: PathLike
    regions: PathLike
    aaf_bins: float | str | Sequence[float | str]


class StudyOptions(CommonOptions, total=False):
    covar_name: Names
    categorical: Names
    apply_rint: bool
    missing_code: float | str | Sequence[float | str]
    keep: Files
    remove: Files
    keep_females: bool
    keep_males: bool
    mind: float
    kinship: Files
    update_sex: PathLike
    chr_set: int
    outcome_model: str
    coding: str
    pcs: int
    precision_weights: bool
    seed: int


class QtlOptions(StudyOptions, total=False):
    window: int
    trans: float


class FitOptions(StudyOptions, total=False):
    events: Names
    entries: Names
    interaction: str
    loop_cats: str
    force_qt: bool
    average_repeats: bool
    propensity: str
    features: str
    calibration: str
    estimator: str
    estimand: str
    weights: str
    baseline: str
    trim: float
    folds: int


class AssocOptions(FitOptions, ScanOptions, total=False):
    pass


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


class QtlResults:
    """What `qtl` returns."""

    cis: pl.DataFrame  # a row for each trait
    pairs: pl.DataFrame
    trans: pl.DataFrame | None
    record: dict[str, Any]

    def __init__(self, out: str, record: dict[str, Any]) -> None:
        cis, pairs, trans = qtl_paths(out)
        self.record, self.cis, self.pairs = record, read_table(cis), read_table(pairs)
        self.cis = self.cis.with_columns(pl.col(pl.String).exclude("trait").replace("NA", None))
        self.trans = None if record["qtl"]["trans_pairs"] is None else read_table(trans)


def _stacked(tables: dict[str, pl.DataFrame]) -> pl.DataFrame:
    named = [table.with_columns(trait=pl.lit(name)) for name, table in tables.items()]
    return pl.concat(named, how="diagonal").select(pl.exclude("trait"), "trait")


class Fit:
    """What `fit` returns, and `scan` takes."""

    record: dict[str, Any]

    def __init__(self, folder: TemporaryDirectory[str], record: dict[str, Any]) -> None:
        self.record, self._folder, self._path = record, folder, Path(folder.name, "run.fit")

    def save(self, path: PathLike) -> None:
        """Write the file that `scan` and the command's --fit read."""
        with atomic(Path(path)) as temporary:
            shutil.copyfile(self._path, temporary)


def assoc(
    genotypes: Any,
    traits: Any = None,
    covariates: Any = None,
    *,
    samples: Any = None,
    variants: Any = None,
    out: PathLike | None = None,
    verbose: bool = False,
    **options: Unpack[AssocOptions],
) -> Results:
    """Test every variant.

    genotypes: a path or a list of them, a zarr store, what pandas-plink returns, or an array (samples, variants) of
    copies of the effect allele. `samples` and `variants` name an array's rows and columns.
    traits, covariates: a path, or a pandas or polars table with sample IDs. With `out`, the command's files are kept.
    """
    with _inputs(genotypes, traits, covariates, samples, variants, dict(options), AssocOptions) as inputs:
        prefix, request = os.fspath(out or inputs.folder / "run"), FitRequest.of(inputs.source, inputs.options)
        running, listener = pick(Running, inputs.options), _listener(verbose)
        conditions, output = pick(Conditions, inputs.options), _output(prefix, inputs)
        return Results(prefix, assoc_command(request, conditions, output, running, listener, inputs.fileset))


def fit(
    genotypes: Any,
    traits: Any = None,
    covariates: Any = None,
    *,
    samples: Any = None,
    variants: Any = None,
    verbose: bool = False,
    **options: Unpack[FitOptions],
) -> Fit:
    """Learn ancestry and the outcome model. The arguments are those of `assoc`."""
    with _inputs(genotypes, traits, covariates, samples, variants, dict(options), FitOptions) as inputs:
        folder, request = TemporaryDirectory(prefix="calgwas"), FitRequest.of(inputs.source, inputs.options)
        running, listener = pick(Running, inputs.options), _listener(verbose)
        return Fit(folder, fit_command(request, f"{folder.name}/run", running, listener, inputs.fileset))


def scan(
    genotypes: Any,
    fit: Fit | PathLike,
    *,
    samples: Any = None,
    variants: Any = None,
    out: PathLike | None = None,
    verbose: bool = False,
    **options: Unpack[ScanOptions],
) -> Results:
    """Test the variants of the fit's genotypes, or of others of the same cohort."""
    with _inputs(genotypes, None, None, samples, variants, dict(options), ScanOptions) as inputs:
        prefix, request = os.fspath(out or inputs.folder / "run"), _scan_request(inputs, fit)
        running, listener = pick(Running, inputs.options), _listener(verbose)
        output = _output(prefix, inputs)
        return Results(prefix, scan_command(request, output, running, listener, inputs.fileset))


def genes(
    genotypes: Any,
    fit: Fit | PathLike,
    *,
    samples: Any = None,
    variants: Any = None,
    out: PathLike | None = None,
    verbose: bool = False,
    **options: Unpack[GeneOptions],
) -> GeneResults:
    """Test the rare variants of each gene together. Give `anno_file`, `set_list` and `mask_def`; or `regions`."""
    from calgwas.workflows.genes.command import genes_command

    with _inputs(genotypes, None, None, samples, variants, dict(options), GeneOptions) as inputs:
        prefix, request = os.fspath(out or inputs.folder / "run"), _scan_request(inputs, fit)
        sets = pick(GeneSets, inputs.options)
        running, listener = pick(Running, inputs.options), _listener(verbose)
        return GeneResults(prefix, genes_command(request, sets, Output(prefix), running, listener, inputs.fileset))


def qtl(
    genotypes: Any,
    traits: Any,
    covariates: Any = None,
    *,
    samples: Any = None,
    variants: Any = None,
    out: PathLike | None = None,
    verbose: bool = False,
    **options: Unpack[QtlOptions],
) -> QtlResults:
    """Test each molecular trait with the variants near it. `traits` is a phenotype BED: a path, or such a table."""
    from calgwas.workflows.qtl.command import qtl_command

    with _inputs(genotypes, None, covariates, samples, variants, dict(options), QtlOptions) as inputs:
        prefix, pheno = os.fspath(out or inputs.folder / "run"), phenotype_path(traits, inputs.folder / "traits")
        request, windows = (
            FitRequest.of(inputs.source, inputs.options | {"pheno": pheno}),
            pick(Windows, inputs.options),
        )
        running, listener = pick(Running, inputs.options), _listener(verbose)
        return QtlResults(
            prefix, qtl_command(request, windows, None, Output(prefix), running, listener, inputs.fileset)
        )


def _output(prefix: str, inputs: Inputs) -> Output:
    return pick(Output, inputs.options | {"prefix": prefix, "loci": pick(LocusOptions, inputs.options)})


def _scan_request(inputs: Inputs, fit: Fit | PathLike) -> ScanRequest:
    return ScanRequest(
        inputs.source,
        os.fspath(fit._path if isinstance(fit, Fit) else fit),
        pick(VariantFilters, inputs.options),
        pheno_name=inputs.options.get("pheno_name", ()),
        conditions=pick(Conditions, inputs.options),
    )


@contextmanager
def _inputs(
    genotypes: Any, traits: Any, covariates: Any, samples: Any, variants: Any, options: dict[str, Any], known: type
) -> Iterator[Inputs]:
    if unknown := options.keys() - known.__annotations__.keys():
        raise CalgwasError(f"there is no option '{min(unknown)}' here. There are: {', '.join(known.__annotations__)}.")
    for name, value in options.items():
        wanted = PLAIN_TYPES.get(known.__annotations__[name])
        if wanted and value is not None and not isinstance(value, wanted):
            raise CalgwasError(f"{name} is {value!r}, and must be of type {known.__annotations__[name].__name__}.")
    with TemporaryDirectory(prefix="calgwas") as folder:
        try:
            yield prepare_inputs(genotypes, traits, covariates, samples, variants, options, Path(folder))
        except CalgwasError as error:
            raise CalgwasError(str(error).replace(f"{folder}/", "")) from None


class _Printer(Listener):
    def info(self, text: str) -> None:
        print(text)

    def warn(self, text: str) -> None:
        print(f"Warning: {text}", file=sys.stderr)


def _listener(verbose: bool) -> Listener:
    return _Printer() if verbose else Listener()
