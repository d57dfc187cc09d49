"""The `simulate` commands."""

from typing import Any

import click

from calgwas.cli import options
from calgwas.cli.console import command_console
from calgwas.workflows.options import pick


@click.group()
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
@click.option(
    "--related", type=options.Fraction(0, 1), help="Share of samples in families. [default: 0, or 1 with --families]"
)
@click.option(
    "--families",
    type=click.Choice(["siblings", "twins", "parents", "mixed"]),
    help="Their kind. Mixed ones have second and third degrees too. [default: mixed]",
)
@options.together(options.seed, options.out("cohort"), options.threads, options.quiet)
def cohort(**flags: Any) -> None:
    """Coalescent genomes of five populations, with three confounded traits."""
    with command_console(flags) as console:
        from calgwas.workflows.simulate.cohort import CohortOptions, simulate_cohort

        simulate_cohort(pick(CohortOptions, flags), flags["out"], flags["threads"], console)


@simulate.command()
@click.option("--samples", type=click.IntRange(100), default=50_000, show_default=True)
@click.option("--array-variants", type=click.IntRange(100), default=50_000, show_default=True)
@click.option("--imputed-variants", type=click.IntRange(100), default=40_000, show_default=True)
@click.option("--sequenced-variants", type=click.IntRange(0), help="[default: ten times the imputed ones]")
@click.option(
    "--imputed-chromosomes", type=click.IntRange(1, 22), default=22, show_default=True, help="That both kinds lie on."
)
@click.option("--traits", type=click.IntRange(1), default=10, show_default=True, help="Quantitative, and diseases.")
@click.option(
    "--many-traits", type=click.IntRange(0), default=100, show_default=True, help="In a further quantitative file."
)
@options.together(options.seed, options.out("biobank"), options.threads, options.quiet)
def biobank(**flags: Any) -> None:
    """An array, imputed dosages, sequenced genomes, covariates, and traits with missing values."""
    with command_console(flags) as console:
        from calgwas.workflows.simulate.biobank import BiobankOptions, simulate_biobank

        simulate_biobank(pick(BiobankOptions, flags), flags["out"], flags["threads"], console)


paper_options = options.together(
    click.option("--samples", type=click.IntRange(20), default=4000, show_default=True),
    click.option("--variants", type=click.IntRange(1), default=100, show_default=True),
    click.option("--causal-share", type=options.Fraction(0, 1), default=0.01, show_default=True, help="At least one."),
    options.seed,
    options.out("simulated"),
    options.quiet,
)


def _simulate_paper(generator: str, flags: dict[str, Any]) -> None:
    with command_console(flags) as console:
        from calgwas.workflows.simulate.paper import PaperOptions, simulate_paper

        simulate_paper(pick(PaperOptions, flags | {"generator": generator}), flags["out"], console)


@simulate.command()
@click.option(
    "--alpha", type=options.Fraction(0.001), default=0.1, show_default=True, help="Smaller puts samples in the corners."
)
@paper_options
def spatial(**flags: Any) -> None:
    """The paper's: samples on a square, across which frequencies change."""
    _simulate_paper("spatial", flags)


@simulate.command("balding-nichols")
@click.option("--bfile", metavar="PREFIX", help="Take frequencies and Fst from this fileset, such as HapMap's.")
@paper_options
def balding_nichols(**flags: Any) -> None:
    """The paper's: three populations that have drifted apart."""
    _simulate_paper("balding-nichols", flags)


for name, project in (("tgp", "1000 Genomes"), ("hgdp", "Human Genome Diversity")):

    @simulate.command(name, help=f"The paper's: the first two components of the {project} Project.")
    @click.option("--bfile", metavar="PREFIX", required=True, help="Its genotypes, or any others.")
    @paper_options
    def reference(**flags: Any) -> None:
        _simulate_paper("reference", flags)
