"""A function for each command."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Unpack

import numpy as np

from calgwas.api.inputs import Inputs, phenotype_path, prepare_inputs
from calgwas.api.options import (
    AssocOptions,
    Files,
    FinemapOptions,
    FitOptions,
    GeneOptions,
    MetaOptions,
    PathLike,
    QtlOptions,
    ScanOptions,
)
from calgwas.api.results import FinemapResults, GeneResults, QtlResults, Results
from calgwas.errors import CalgwasError
from calgwas.io.atomic import atomic
from calgwas.workflows.assoc import assoc_command
from calgwas.workflows.fit.command import fit_command
from calgwas.workflows.fit.request import FitRequest
from calgwas.workflows.options import (
    Cohorts,
    Conditions,
    Finemapping,
    GeneSets,
    LocusOptions,
    Output,
    Running,
    VariantFilters,
    Windows,
    expand_paths,
    pick,
)
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.scan.command import ScanRequest, scan_command

PLAIN_TYPES: dict[Any, Any] = {int: Integral, float: Real, bool: Integral | np.bool_, str: str}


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

    _check_covariance(out, options.get("write_covariance"))
    with _inputs(genotypes, None, None, samples, variants, dict(options), GeneOptions) as inputs:
        prefix, request = os.fspath(out or inputs.folder / "run"), _scan_request(inputs, fit)
        sets = pick(GeneSets, inputs.options)
        running, listener = pick(Running, inputs.options), _listener(verbose)
        return GeneResults(prefix, genes_command(request, sets, Output(prefix), running, listener, inputs.fileset))


def finemap(
    genotypes: Any,
    fit: Fit | PathLike,
    *,
    samples: Any = None,
    variants: Any = None,
    out: PathLike | None = None,
    verbose: bool = False,
    **options: Unpack[FinemapOptions],
) -> FinemapResults:
    """Find each locus's signals and credible sets: in each `range`, or in the significant loci of the scan at `out`."""
    from calgwas.workflows.finemap.command import finemap_command

    if out is None and not options.get("range"):
        raise CalgwasError("give the loci with `range`, or give `out` the prefix of a finished scan.")
    _check_covariance(out, options.get("write_covariance"))
    with _inputs(genotypes, None, None, samples, variants, dict(options), FinemapOptions) as inputs:
        output, request = _output(os.fspath(out or inputs.folder / "run"), inputs), _scan_request(inputs, fit)
        mapping, running = pick(Finemapping, inputs.options), pick(Running, inputs.options)
        return FinemapResults(
            output.prefix, finemap_command(request, mapping, output, running, _listener(verbose), inputs.fileset)
        )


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


def meta(
    files: Files, *, out: PathLike | None = None, verbose: bool = False, **options: Unpack[MetaOptions]
) -> Results | GeneResults | FinemapResults:
    """Pool cohorts: their tables of one trait, or their .genes.cov or .finemap.cov files. Its one trait is 'meta'.

    It returns what `scan`, `genes` or `finemap` does.
    """
    from calgwas.workflows.meta.command import meta_command

    _check_options(given := dict(options), MetaOptions)
    paths: list[Any] = [files] if isinstance(files, str | os.PathLike) else list(files)
    if not all(isinstance(path, str | os.PathLike) for path in paths):
        raise CalgwasError("meta takes the paths of files. Give each cohort's run an `out`, or write its table.")
    given = {name: os.fspath(one) if isinstance(one, os.PathLike) else one for name, one in given.items()}
    request = pick(Cohorts, given | {"files": expand_paths(map(os.fspath, paths)), "autosomes": given.get("chr_set")})
    with TemporaryDirectory(prefix="calgwas") as folder:
        output = Output(os.fspath(out or Path(folder, "run")), loci=pick(LocusOptions, given))
        record = meta_command(request, output, pick(Running, given), _listener(verbose))
        (trait,) = record["traits"].values()
        kind = GeneResults if "genes" in trait else FinemapResults if "signals" in trait else Results
        return kind(output.prefix, record)


def _check_covariance(out: PathLike | None, is_asked: bool | None) -> None:
    if out is None and is_asked:
        raise CalgwasError("write_covariance writes files, so give `out` a prefix for them.")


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


def _check_options(options: dict[str, Any], known: type) -> None:
    if unknown := options.keys() - known.__annotations__.keys():
        raise CalgwasError(f"there is no option '{min(unknown)}' here. There are: {', '.join(known.__annotations__)}.")
    for name, value in options.items():
        wanted = PLAIN_TYPES.get(known.__annotations__[name])
        if wanted and value is not None and not isinstance(value, wanted):
            raise CalgwasError(f"{name} is {value!r}, and must be of type {known.__annotations__[name].__name__}.")


@contextmanager
def _inputs(
    genotypes: Any, traits: Any, covariates: Any, samples: Any, variants: Any, options: dict[str, Any], known: type
) -> Iterator[Inputs]:
    _check_options(options, known)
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
