import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import click

from benchmarks.data import WORK, markdown
from benchmarks.validity import analyses, ancestry, checks, finemap, genes, hard, meta, peers, related

CHECKS: dict[str, Callable[..., Iterator[checks.Row]]] = {
    check.__name__: check
    for check in (
        *(
            checks.quantitative,
            checks.disease,
            checks.effects,
            checks.missing,
            checks.x_chromosome,
        ),
        *(ancestry.admixture, ancestry.regions, ancestry.oversampled_cases, ancestry.one_more_sample),
        *(hard.covariates, hard.tails, hard.large_effects, related.families),
        *(analyses.conditioning, analyses.event_times, analyses.interactions),
        *(genes.genes, genes.genes_of_siblings),
        *(finemap.fine_mapping, finemap.fine_mapping_of_relatives, finemap.fine_mapping_of_one_population),
        *(meta.pooled_rare_alleles, meta.pooled_genes, meta.pooled_fine_mapping),
        *(peers.against_bolt, peers.against_kvik, peers.biobank),
        *(checks.mice, related.rice, checks.hapmap3, checks.europeans),
    )
}


def _short(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:#.3g}"


def cells(row: checks.Row) -> list[str]:
    bounds = {(True, True): f"{row.low} to {row.high}", (True, False): f"≥ {row.low}", (False, True): f"≤ {row.high}"}
    bound = bounds.get((row.low is not None, row.high is not None), "")
    if row.low is not None and row.low == row.high:
        bound = f"exactly {row.low}"
    peers = "; ".join(f"{name} {_short(value)}" for name, value in row.peers.items())
    return [
        row.on,
        row.figure,
        (f"{row.value:.5f}" if row.low == 0.999 else _short(row.value)) + ("" if row.holds else " **missed**"),
        bound,
        peers,
    ]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(CHECKS)))
@click.option("--hapmap3", type=Path, help="Prefix of HapMap 3 genotypes, beside which is PREFIX.populations.txt.")
@click.option("--biobank", type=Path, help="Prefix of the files of calgwas simulate biobank.")
@click.option("--rice", type=Path, help="Prefix of the Rice Diversity Panel's genotypes, beside which is PREFIX.csv.")
def main(names: tuple[str, ...], **prefixes: Path | None) -> None:
    """Print the table of docs/validity.md, or some of its checks. Exit with 1 if a bound is missed."""
    WORK.mkdir(exist_ok=True)
    rows = []
    for name in names or CHECKS:
        if name in prefixes and prefixes[name] is None:
            click.echo(f"{name}: skipped, for want of --{name}.", err=True)
            continue
        for row in CHECKS[name](prefixes[name]) if name in prefixes else CHECKS[name]():
            click.echo(" | ".join(cells(row)), err=True)
            rows.append(row)
    click.echo(markdown([cells(row) for row in rows], ["On", "Figure", "calgwas", "Bound", "Peers"]))
    sys.exit(not all(row.holds for row in rows))


main()
