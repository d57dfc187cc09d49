"""The commands. Each imports its workflow late, so that --help is quick and the thread limits come first."""

import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from calgwas import __version__
from calgwas.cli import options
from calgwas.cli.console import Console
from calgwas.errors import CalgwasError
from calgwas.workflows.journal import printable
from calgwas.workflows.options import Running, SampleFilters, TraitOptions, VariantFilters
from calgwas.workflows.resources import available_threads, thread_environment

if TYPE_CHECKING:
    from calgwas.workflows.fit import FitRequest

SOME_TRAITS_SKIPPED = 3

fit_options = options.together(
    options.genotypes, options.traits, options.sample_filters, options.variant_filters, options.species, options.method
)


@contextmanager
def command_console(flags: dict[str, Any]) -> Iterator[Console]:
    """Set the thread limits, and turn our errors into messages and signals into a clean exit."""

    def terminate(number: int, frame: Any) -> None:
        raise SystemExit(128 + number)

    os.environ.update(thread_environment(flags.get("threads") or available_threads()))
    console = Console(flags.get("quiet", False))
    previous = {number: signal.signal(number, terminate) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield console
    except CalgwasError as error:
        raise click.ClickException(printable(str(error))) from error
    except MemoryError as error:
        raise click.ClickException("out of memory. Raise the job's limit, or use fewer --threads.") from error
    finally:
        console.close()
        for number, handler in previous.items():
            signal.signal(number, handler)


def fit_request(flags: dict[str, Any]) -> "FitRequest":
    from calgwas.gwas.method import Method
    from calgwas.workflows.fit import FitRequest

    groups: Any = (TraitOptions, SampleFilters, VariantFilters, Method)
    return FitRequest(options.source(flags), *(options.pick(group, flags) for group in groups))


def exit_for(record: dict[str, Any]) -> None:
    if record["skipped"]:
        click.echo(printable(f"Skipped traits: {', '.join(record['skipped'])}. The others are finished."), err=True)
        raise SystemExit(SOME_TRAITS_SKIPPED)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="calgwas")
def main() -> None:
    """Genome-wide association with calibrated propensity scores."""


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
@options.together(fit_options, options.out("run"), options.running, options.no_report)
def assoc(**flags: Any) -> None:
    """Test every variant: fit and scan in one."""
    with command_console(flags) as console:
        from calgwas.workflows.assoc import assoc_command

        exit_for(assoc_command(fit_request(flags), flags["out"], options.pick(Running, flags), console))


@main.command()
@options.together(fit_options, options.out(), options.running)
def fit(**flags: Any) -> None:
    """Learn ancestry and the outcome model, and write OUT.fit."""
    with command_console(flags) as console:
        from calgwas.workflows.fit import fit_command

        exit_for(fit_command(fit_request(flags), flags["out"], options.pick(Running, flags), console))


@main.command()
@options.genotypes
@click.option("--fit", required=True, type=click.Path(readable=False), metavar="FILE", help="Written by fit or assoc.")
@options.together(options.variant_filters, options.part, options.out(), options.running, options.no_report)
def scan(**flags: Any) -> None:
    """Test the variants of this or a larger fileset, from a fit."""
    with command_console(flags) as console:
        from calgwas.workflows.scan import ScanRequest, scan_command

        request = ScanRequest(options.source(flags), flags["fit"], options.pick(VariantFilters, flags), flags["split"])
        scan_command(request, flags["out"], options.pick(Running, flags), console)


@main.command()
@options.together(options.out(), options.quiet)
def merge(**flags: Any) -> None:
    """Check the parts of a scan, and join them."""
    with command_console(flags) as console:
        from calgwas.workflows.merge import merge_command

        merge_command(flags["out"], console)


@main.command()
@options.together(options.genotypes, options.out(help="The store: a folder or a URL."))
@click.option("--chunk-size", type=click.IntRange(1), help="Variants in a chunk. [default: up to 4096, in 32 MiB]")
@options.together(options.threads, options.scheduler, options.quiet)
def convert(**flags: Any) -> None:
    """Write genotypes as a compressed zarr store."""
    with command_console(flags) as console:
        from calgwas.workflows.convert import convert_command

        convert_command(options.source(flags), flags["out"], flags["chunk_size"], options.pick(Running, flags), console)


@main.group()
def simulate() -> None:
    """Write a fileset with known effects."""


@simulate.command()
@click.option("--samples", type=click.IntRange(20), default=10_000, show_default=True)
@click.option("--variants", type=click.IntRange(2), default=100_000, show_default=True)
@click.option("--chromosomes", type=click.IntRange(1, 22), default=20, show_default=True)
@click.option("--causal", type=click.IntRange(1), default=300, show_default=True, help="All lie on odd chromosomes.")
@click.option(
    "--heritability", type=options.Fraction(0, 1), default=0.5, show_default=True, help="Of the trait 'mean'."
)
@options.together(options.seed, options.out("cohort"), options.threads, options.quiet)
def cohort(**flags: Any) -> None:
    """Coalescent genomes of five populations, with three confounded traits."""
    with command_console(flags) as console:
        from calgwas.workflows.simulate import CohortOptions, simulate_cohort

        simulate_cohort(options.pick(CohortOptions, flags), flags["out"], flags["threads"], console)
