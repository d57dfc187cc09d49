import sys

import click
import numpy as np

from benchmarks.studies.plan import draw_plan
from benchmarks.studies.verdict import judge

FAILURES_ALLOWED = 0.02  # a study has about ten bounds, and chance alone passes one now and then


@click.command()
@click.argument("seeds", nargs=-1, type=int)
@click.option("--first", default=0, show_default=True, help="The first study's seed, unless SEEDS are given.")
@click.option("--count", default=100, show_default=True)
@click.option("--most-samples", default=60_000, show_default=True)
@click.option("--threads", type=int)
def main(seeds: tuple[int, ...], first: int, count: int, most_samples: int, threads: int | None) -> None:
    """Draw studies, and print each one's figures. Exit with 1 if more than 2% fail."""
    failed, powers = [], []
    for seed in seeds or range(first, first + count):
        plan = draw_plan(seed, most_samples)
        figures = judge(plan, threads=threads)
        powers.append(figures[0].value)
        holds = all(figure.holds for figure in figures)
        failed += [] if holds else [seed]
        click.echo(f"{seed} {'holds' if holds else 'FAILS'}: {plan}\n    {'; '.join(map(str, figures))}")
    click.echo(f"{len(failed)} of {len(powers)} studies fail: {failed}.")
    click.echo(f"Power over the plain method's: median {np.median(powers):.3f}, lowest {min(powers):.3f}.")
    sys.exit(len(failed) > FAILURES_ALLOWED * len(powers))


main()
