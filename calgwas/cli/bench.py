"""The `bench` command."""

from typing import Any

import click

from calgwas.cli import options
from calgwas.cli.console import command_console
from calgwas.workflows.bench.options import (
    ALL_OF_THE_BIOBANK,
    BIOBANK_WORKS,
    COHORT_WORKS,
    MOLECULAR_WORK,
    PEERS,
    BenchOptions,
)
from calgwas.workflows.options import pick


@click.command()
@click.option("--bfile", metavar="PREFIX", help="Time this fileset. Without it, a simulated cohort.")
@click.option("--samples", type=click.IntRange(100), default=10_000, show_default=True, help="Of that cohort.")
@click.option("--variants", type=click.IntRange(100), default=100_000, show_default=True, help="Of that cohort.")
@click.option(
    "--work",
    "works",
    type=click.Choice([*COHORT_WORKS, MOLECULAR_WORK, ALL_OF_THE_BIOBANK, *BIOBANK_WORKS]),
    multiple=True,
    help="'biobank' is all that follow it. [default: all before qtl, or with --biobank all of the biobank's]",
)
@click.option("--biobank", metavar="PREFIX", help="Written by simulate biobank. Without it, one is simulated.")
@click.option("--folder", metavar="FOLDER", help="Keep what the biobank's works prepare here, and use it again.")
@click.option("--plink2", metavar="FILE", multiple=True, help="Time this binary too. It may be repeated.")
@click.option("--tensorqtl", metavar="PYTHON", help="A Python that has tensorQTL, to time in the work qtl.")
@click.option("--leave-out", type=click.Choice(PEERS), multiple=True, help="Do not time this peer.")
@click.option(
    "--scan-variants",
    type=click.IntRange(1),
    default=1_000_000,
    show_default=True,
    help="Scans repeat the variants to this many.",
)
@click.option(
    "--slice", type=click.IntRange(100), default=2000, show_default=True, help="Variants for slow programs, and VCF."
)
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True, help="Of runs under 100 seconds.")
@options.together(options.seed, options.threads, options.out("bench"))
def bench(**flags: Any) -> None:
    """Time calgwas beside plink2, regenie, bolt and gemma. By default, it takes half an hour and 8 GB of disk."""
    chosen = pick(BenchOptions, flags)
    if (chosen.biobank or chosen.folder) and not chosen.biobank_works():
        raise click.UsageError("--biobank and --folder are for the biobank's works. Add one, as in --work pgen.")
    if chosen.bfile and not chosen.cohort_works():
        raise click.UsageError("--bfile is not for the biobank's works. Add another, as in --work scan.")
    if chosen.tensorqtl and MOLECULAR_WORK not in chosen.works:
        raise click.UsageError("--tensorqtl is for one work. Add --work qtl.")
    with command_console(flags) as console:
        from calgwas.workflows.bench.command import bench_command

        bench_command(chosen, flags["out"], console)
