"""A gene's record of a .genes.cov. docs/formats.md describes it."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from calgwas.gwas.genes.gene import Variant
from calgwas.gwas.genes.sums import Sums, gene_sums
from calgwas.gwas.score.setting import Setting
from calgwas.io.results.covariance import as_triangle, covariance_record
from calgwas.workflows.genes.sets import Gene

TRIANGLES = ("correlation", "overlap")


def gene_records(
    gene: Gene,
    names: pl.DataFrame,
    variants: Sequence[Variant | None],
    counts: Sequence[Sequence[float]],
    setting: Setting,
) -> Iterator[bytes]:
    """For each trait. `counts` are every variant's copies and alleles, and those that are None get no score."""
    about = {"name": gene.name, "chromosome": gene.chromosome, "position": gene.position, "masks": gene.masks}
    shared = {
        "members": gene.members.astype("u1"),
        "copies": np.array(counts[0], "<f8"),
        "alleles": np.array(counts[1], "<f8"),
    }
    shared["scored"] = np.flatnonzero([one is not None for one in variants]).astype("<i4")
    scored, nothing = (
        list(filter(None, variants)),
        Sums(*[np.zeros(0)] * len(Sums._fields))._replace(measured_copies=np.zeros((0, 2))),
    )
    for sums in gene_sums(scored, setting) if scored else [nothing] * len(setting.traits):
        arrays = {
            name: as_triangle(len(scored), own.__getitem__) if name in TRIANGLES else own.astype("<f8")
            for name, own in sums._asdict().items()
        }
        yield covariance_record(about, names, shared | arrays, deflated=True)
