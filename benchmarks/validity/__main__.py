import sys
from functools import partial
from pathlib import Path

import click

from benchmarks.data import WORK, markdown
from benchmarks.validity import checks

NAMES = (
    "quantitative",
    "against_bolt",
    "disease",
    "effects",
    "missing",
    "x_chromosome",
    "mice",
    "hapmap3",
    "europeans",
)


def _short(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:#.3g}"


def cells(row: checks.Row) -> list[str]:
    bounds = {(True, True): f"{row.low} to {row.high}", (True, False): f"≥ {row.low}", (False, True): f"≤ {row.high}"}
    bound = bounds.get((row.low is not None, row.high is not None), "")
    peers = "; ".join(f"{name} {_short(value)}" for name, value in row.peers.items())
    return [
        row.on,
        row.figure,
        (f"{row.value:.5f}" if row.low == 0.999 else _short(row.value)) + ("" if row.holds else " **missed**"),
        bound,
        peers,
    ]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--hapmap3", type=Path, help="Prefix of HapMap 3 genotypes, beside which is PREFIX.populations.txt.")
def main(names: tuple[str, ...], hapmap3: Path | None) -> None:
    """Print the table of docs/validity.md, or some of its checks. Exit with 1 if a bound is missed."""
    WORK.mkdir(exist_ok=True)
    rows = []
    for name in names or NAMES:
        if name == "hapmap3" and hapmap3 is None:
            click.echo("hapmap3: skipped, for want of --hapmap3.", err=True)
            continue
        for row in (partial(checks.hapmap3, hapmap3) if name == "hapmap3" else getattr(checks, name))():
            click.echo(" | ".join(cells(row)), err=True)
            rows.append(row)
    click.echo(markdown([cells(row) for row in rows], ["On", "Figure", "calgwas", "Bound", "Peers"]))
    sys.exit(not all(row.holds for row in rows))


main()
