"""A gene's rows of the tables."""

import numpy as np

from calgwas.gwas.genes.gene import COMBINED, Results
from calgwas.gwas.score.cauchy import cauchy
from calgwas.io.results.table import SMALLEST_P, STATUSES
from calgwas.kernels.scan import layout
from calgwas.workflows.genes.sets import Gene

NO_VARIANTS = "no_variants"
_FIGURES = "%.10g" + "\t%.6g" * 8  # from allele_count to neg_log_10_p_value
_EMPTY = "0" + "\tNA" * 8


def gene_rows(
    gene: Gene,
    bins: tuple[float, ...],
    sets: list[tuple[int, ...]],
    distinct: list[tuple[int, ...]],
    results: Results | None,
    n_traits: int,
) -> list[str]:
    """For each trait. `sets` are the variants of each mask and bin, and `results` are those of the distinct ones."""
    labels = [
        f"{gene.name}\t{gene.chromosome}\t{gene.position}\t{mask}\t{bound:.10g}"
        for mask in gene.masks
        for bound in bins
    ]
    starts = [f"{label}\t{len(own)}\t" for label, own in zip(labels, sets, strict=True)]
    if results is None:
        return ["".join(f"{start}{_EMPTY}\tNA\t{NO_VARIANTS}\n" for start in starts)] * n_traits
    places, (copies, effects, log_p) = [distinct.index(own) if own else -1 for own in sets], results
    overall = np.maximum(np.exp(cauchy(log_p[[place for place in places if place >= 0], :, COMBINED].T)), SMALLEST_P)
    effect, p = effects[..., [layout.BETA, layout.ERROR]], np.maximum(np.exp(log_p), SMALLEST_P)
    figures = np.dstack([np.round(copies, 3) + 0.0, effect, p, log_p[..., COMBINED] / -np.log(10)])
    statuses = np.where(np.isnan(log_p[..., COMBINED]), effects[..., layout.STATUS], layout.TESTED).astype(int)
    texts = []
    for rows, codes, gene_p in zip(figures.swapaxes(0, 1).tolist(), statuses.T.tolist(), overall.tolist(), strict=True):
        ends = [
            f"{_FIGURES % tuple(row)}\t{gene_p:.6g}\t{STATUSES[code]}\n" for row, code in zip(rows, codes, strict=True)
        ]
        ends = [end.replace("nan", "NA") for end in (*ends, f"{_EMPTY}\t{gene_p:.6g}\t{NO_VARIANTS}\n")]
        texts.append("".join(start + ends[place] for start, place in zip(starts, places, strict=True)))
    return texts
