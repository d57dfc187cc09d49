"""The commands. Each imports its workflow late, so that --help is quick and the thread limits come first."""

import gc
import os
import sys
from typing import TYPE_CHECKING, Any

import click

from calgwas import __version__
from calgwas.cli import options
from calgwas.cli.bench import bench
from calgwas.cli.console import command_console
from calgwas.cli.habits import Program
from calgwas.cli.simulate import simulate
from calgwas.workflows.options import (
    Cohorts,
    Conditions,
    Finemapping,
    GeneSets,
    Output,
    Running,
    VariantFilters,
    Windows,
    pick,
)
from calgwas.workflows.runtime.journal import MOST_SHOWN, printable

if TYPE_CHECKING:
    from calgwas.workflows.scan.command import ScanRequest

SOME_TRAITS_SKIPPED = 3

fit_options = options.together(
    options.genotypes,
    options.traits,
    options.sample_filters,
    options.variant_filters,
    options.update_sex,
    options.species,
    options.model,
    options.paper,
)


def exit_for(record: dict[str, Any]) -> None:
    if names := list(record["skipped"]):
        shown = names[:MOST_SHOWN] + [f"and {len(names) - MOST_SHOWN:,} more"] * (len(names) > MOST_SHOWN)
        click.echo(printable(f"Skipped traits: {', '.join(shown)}. The others are finished."), err=True)
        raise SystemExit(SOME_TRAITS_SKIPPED)


def scan_request(flags: dict[str, Any]) -> "ScanRequest":
    from calgwas.workflows.scan.command import ScanRequest

    chosen = {"source": options.source(flags), "variants": pick(VariantFilters, flags)}
    return pick(ScanRequest, flags | chosen | {"conditions": pick(Conditions, flags)})


@click.group(
    cls=Program,
    commands=[simulate, bench],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="calgwas")
def main() -> None:
    """Genome-wide association with calibrated propensity scores.

    \b
    Example:
      calgwas assoc --bfile data --pheno traits.tsv --out run
    """


def run() -> None:
    """The program. Collecting garbage among the libraries' objects, and at the end freeing them, takes a second."""
    gc.set_threshold(200_000)
    try:
        main(prog_name="calgwas")
    except SystemExit as stop:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(int(stop.code or 0))  # nor does it wait for the tasks of an interrupted run


@main.command()
@options.together(fit_options, options.out("run"), options.table_format, options.running, options.no_report)
@options.together(options.conditions, options.genes, options.pfilter, options.one_table, options.loci)
def assoc(**flags: Any) -> None:
    """Test every variant: fit, scan and report in one.

    \b
    Example:
      calgwas assoc --bfile data --pheno traits.tsv --covar covariates.tsv --maf 0.01 --out run
    """
    with command_console(flags) as console:
        from calgwas.workflows.assoc import assoc_command
        from calgwas.workflows.fit.request import FitRequest

        request = FitRequest.of(options.source(flags), flags)
        exit_for(assoc_command(request, pick(Conditions, flags), options.output(flags), pick(Running, flags), console))


@main.command()
@options.together(fit_options, options.out(), options.running, options.no_report)
def fit(**flags: Any) -> None:
    """Learn ancestry and the outcome model, and write OUT.fit.

    \b
    Example:
      calgwas fit --bfile array --pheno traits.tsv --covar covariates.tsv --out run
    """
    with command_console(flags) as console:
        from calgwas.workflows.fit.command import fit_command
        from calgwas.workflows.fit.request import FitRequest

        exit_for(fit_command(FitRequest.of(options.source(flags), flags), flags["out"], pick(Running, flags), console))


@main.command()
@options.together(options.genotypes, options.fit)
@options.together(options.pheno_name, options.conditions, options.loci)
@options.together(options.variant_filters, options.part, options.out(), options.table_format, options.running)
@click.option("--seed", type=click.IntRange(0), help="Warn unless it is the fit's, which the scan uses.")
@options.together(options.pfilter, options.one_table, options.no_report)
def scan(**flags: Any) -> None:
    """Test the variants of this or a larger fileset, from a fit.

    \b
    Example:
      calgwas scan --fit run.fit --pfile 'imputed_chr{1:22}' --mac 20 --out run
    """
    with command_console(flags) as console:
        from calgwas.workflows.scan.command import scan_command

        scan_command(scan_request(flags), options.output(flags), pick(Running, flags), console)


@main.command()
@options.together(options.genotypes, options.fit)
@options.together(options.pheno_name, options.conditions, options.gene_sets, options.variant_filters)
@options.together(options.part, options.out(), options.table_format, options.write_covariance)
@options.together(options.running, options.no_report)
def genes(**flags: Any) -> None:
    """Test the rare variants of each gene together, from a fit.

    \b
    Example:
      calgwas genes --fit run.fit --pfile exome --regions genes.bed --aaf-bins 0.001,0.01 --out run
    """
    with command_console(flags) as console:
        from calgwas.workflows.genes.command import genes_command

        genes_command(scan_request(flags), pick(GeneSets, flags), options.output(flags), pick(Running, flags), console)


@main.command()
@options.together(options.genotypes, options.fit, options.pheno_name, options.conditions)
@options.together(options.signals, options.significance, options.variant_filters, options.part)
@options.out(help="Prefix of the output files, and of the scan whose significant loci it takes, unless --range.")
@options.together(options.table_format, options.write_covariance, options.running, options.no_report)
def finemap(**flags: Any) -> None:
    """Find each locus's signals, and the variants that may cause them.

    \b
    Example:
      calgwas finemap --fit run.fit --pfile 'imputed_chr{1:22}' --mac 20 --out run
    """
    with command_console(flags) as console:
        from calgwas.workflows.finemap.command import finemap_command

        request, output = scan_request(flags), options.output(flags)
        finemap_command(request, pick(Finemapping, flags), output, pick(Running, flags), console)


@main.command()
@options.together(options.genotypes, options.molecular_traits, options.windows, options.sample_filters)
@options.together(options.variant_filters, options.update_sex, options.species, options.model)
@options.together(options.part, options.out("run"), options.running, options.no_report)
def qtl(**flags: Any) -> None:
    """Test each molecular trait with the variants near it.

    \b
    Example:
      calgwas qtl --vcf data.vcf.gz --pheno expression.bed.gz --covar covariates.txt --maf 0.01 --out run
    """
    with command_console(flags) as console:
        from calgwas.workflows.fit.request import FitRequest
        from calgwas.workflows.qtl.command import qtl_command

        request, output = (
            FitRequest.of(options.source(flags), flags),
            Output(flags["out"], report=not flags["no_report"]),
        )
        exit_for(qtl_command(request, pick(Windows, flags), flags["split"], output, pick(Running, flags), console))


@main.command()
@options.together(options.out(), options.table_format, options.one_table, options.loci)
@options.together(options.threads, options.quiet, options.no_report)
def merge(**flags: Any) -> None:
    """Check the parts of scan, genes, finemap or qtl, and join them.

    \b
    Example:
      calgwas merge --out run --gz
    """
    with command_console(flags) as console:
        from calgwas.workflows.merge import merge_command

        merge_command(options.output(flags), pick(Running, flags), console)


@main.command()
@options.together(options.cohorts, options.out("run"), options.table_format, options.loci_by_distance)
@options.together(options.species, options.running, options.no_report, options.genes)
def meta(**flags: Any) -> None:
    """Pool cohorts: their tables of one trait, or their .genes.cov or .finemap.cov files.

    \b
    Example:
      calgwas meta oslo.bmi.tsv lagos_bmi.regenie.gz lima.bmi.glm.linear --out bmi
    """
    with command_console(flags) as console:
        from calgwas.workflows.meta.command import meta_command

        request = pick(Cohorts, flags | {"autosomes": options.autosomes(flags)})
        meta_command(request, options.output(flags), pick(Running, flags), console)


@main.command()
@options.out(help="Prefix of a finished assoc, scan, merge or meta.")
@click.option("--save-plots", type=click.Choice(["png", "pdf", "svg"]), help="Also save each plot, in OUT.plots.")
@options.together(options.genes, options.significance)
@options.together(options.threads, options.quiet)
def report(**flags: Any) -> None:
    """Write OUT.html, and each trait's loci."""
    with command_console(flags) as console:
        from calgwas.workflows.report.command import report_command

        report_command(flags["out"], flags["save_plots"], flags["genes"], flags["significance"], console)


@main.command()
@options.out(help="Prefix of a finished assoc, scan, merge or meta.")
@click.option("--genome-assembly", metavar="NAME", help="Write GWAS-SSF, for positions on this one, as in GRCh38.")
@click.option("--scores", is_flag=True, help="Write the polygenic weights of OUT.fit, for plink2 --score.")
@click.option("--components", is_flag=True, help="Write the principal components of OUT.fit, as OUT.eigenvec.")
@options.together(options.threads, options.quiet)
def export(**flags: Any) -> None:
    """Write GWAS-SSF files for the GWAS Catalog, polygenic weights, or components."""
    if not (flags["genome_assembly"] or flags["scores"] or flags["components"]):
        raise click.UsageError(
            "give --genome-assembly for GWAS-SSF files, --scores for polygenic weights, or --components."
        )
    with command_console(flags) as console:
        from calgwas.workflows.components import components_command
        from calgwas.workflows.export import export_command
        from calgwas.workflows.scores import scores_command

        if flags["components"]:
            components_command(flags["out"], console)
        if flags["scores"]:
            scores_command(flags["out"], console)
        if flags["genome_assembly"]:
            export_command(flags["out"], flags["genome_assembly"], console)


@main.command()
@options.together(options.genotypes, options.update_sex, options.out(help="The store: a folder or a URL."))
@click.option("--chunk-size", type=click.IntRange(1), help="Variants in a chunk. [default: up to 8192, in 32 MiB]")
@options.together(options.threads, options.scheduler, options.quiet)
def convert(**flags: Any) -> None:
    """Write genotypes as a compressed zarr store.

    \b
    Example:
      calgwas convert --vcf data.vcf.gz --out data.zarr
    """
    with command_console(flags) as console:
        from calgwas.workflows.convert import convert_command

        convert_command(options.source(flags), flags["out"], flags["chunk_size"], pick(Running, flags), console)


@main.command("compile")
@click.option("--native", is_flag=True, help="For this kind of processor alone, and not for every one with AVX2.")
@options.together(options.threads, options.quiet)
def compile_kernels(**flags: Any) -> None:
    """Compile the kernels ahead, for an image or a shared installation.

    \b
    Example:
      NUMBA_CACHE_DIR=/opt/kernels calgwas compile
    """
    with command_console(flags) as console:
        from calgwas.workflows.compile.command import compile_command

        compile_command(flags["native"], flags["threads"], console)
