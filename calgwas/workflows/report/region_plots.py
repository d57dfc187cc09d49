"""The regions of a trait's strongest loci, as matplotlib figures."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from calgwas.errors import CalgwasError
from calgwas.workflows.report.drawing import Drawing, shortened
from calgwas.workflows.report.excerpt import SCORE, Table
from calgwas.workflows.report.figure import BLUE, ORANGE, new_figure
from calgwas.workflows.report.genome import Genome
from calgwas.workflows.report.regions import GeneMap, Region, overlapping, peak_label
from calgwas.workflows.report.traits import read_drawn
from calgwas.workflows.runtime.record import Hit
from calgwas.workflows.summary.stored import RunSummary

MOST_REGIONS = 20  # of a trait
LINKAGE_BANDS = (  # as on the page
    ("not measured", -1, "#b9c0c8"),
    ("under 0.2", 0, "#2b4a9b"),
    ("0.2 to 0.4", 0.2, "#46b8da"),
    ("0.4 to 0.6", 0.4, "#5cb85c"),
    ("0.6 to 0.8", 0.6, "#eea236"),
    ("0.8 to 1", 0.8, "#d43f3a"),
)
LEAD_COLOUR = "#8e2fb8"
GENE_ROWS = 6
LETTERS_ACROSS = 110


def region_figures(summary: RunSummary, trait: int, table: Table, genes: GeneMap | None) -> Iterator[Figure]:
    """In the order of the trait's loci. There are none if its table cannot be read, which the report warns of."""
    genome, rules, links = Genome.of(summary), summary.record.loci, summary.links[trait]
    drawing = Drawing(genome, summary.points[trait], summary.loci[trait][:MOST_REGIONS], 1)
    try:
        variants = read_drawn(table, genome, drawing, drawing.leads).variants if drawing.leads else pl.DataFrame()
    except CalgwasError:
        return
    for rank, (lead, region) in enumerate(zip(drawing.leads, drawing.regions, strict=True)):
        own = variants.filter(overlapping([region], variants["code"].to_numpy(), variants["position"].to_numpy()))
        r2 = np.where((own[SCORE].to_numpy() >= rules.member_score) & (links is not None), 0.0, -1.0)
        if links is not None:
            linked = dict(links[links["locus"] == rank][["row", "r2"]].tolist())
            r2 = np.array([linked.get(row, otherwise) for row, otherwise in zip(own["row"], r2, strict=True)])
        figure, axes = _region(own, r2, lead, region, genome, rules.significant_score)
        if genes:
            _draw_genes(axes, genes, region, lead.base_pair_location)
        yield figure


def _region(
    variants: pl.DataFrame, r2: NDArray, lead: Hit, region: Region, genome: Genome, line: float
) -> tuple[Figure, Axes]:
    title = f"Chromosome {genome.labels[region.code]} (Mb)" if genome.mapped else "Row of the table"
    figure, axes = new_figure(7.5, title, "−log₁₀ p")
    position, score = variants["position"].to_numpy(), variants[SCORE].to_numpy()
    bands = np.searchsorted([least for _, least, _ in LINKAGE_BANDS], r2, "right") - 1
    for band, (label, _, colour) in enumerate(LINKAGE_BANDS):
        axes.plot(position[bands == band], score[bands == band], ".", ms=7 if band else 4, color=colour, label=label)
    axes.axhline(line, color=ORANGE, linewidth=0.8, linestyle="--")
    peak = genome.position(lead), lead.neg_log_10_p_value
    axes.plot(*peak, "D", color=LEAD_COLOUR)
    name = shortened(peak_label(lead, ""), 40)
    axes.annotate(name, peak, (0, 6), textcoords="offset points", ha="center", size=8, parse_math=False)
    axes.set(xlim=(region.low, region.high), ylim=(0, 1.1 * max(score.max(), line)))
    axes.xaxis.set_major_formatter(lambda place, _: f"{place / 1e6 if genome.mapped else place:.10g}")
    figure.legend(title="r² with the lead", loc="outside right upper", frameon=False, fontsize=8, reverse=True)
    return figure, axes


def _draw_genes(axes: Axes, genes: GeneMap, region: Region, lead: int) -> None:
    """Under the points. The nearest take the rows first, so that a crowded region loses only distant ones."""
    near = [genes.genes[index] for index in np.flatnonzero(overlapping([region], genes.code, genes.start, genes.end))]
    rows: list[list[tuple[float, float]]] = [[] for _ in range(GENE_ROWS)]
    top = axes.get_ylim()[1]
    for gene in sorted(near, key=lambda gene: max(gene.start - lead, lead - gene.end, 0)):
        left, right, name = max(gene.start, region.low), min(gene.end, region.high), shortened(gene.name, 20)
        half = (len(name) + 2) / 2 * (region.high - region.low) / LETTERS_ACROSS
        middle = min(max((left + right) / 2, region.low + half), region.high - half)
        start, end = min(left, middle - half), max(right, middle + half)
        free = (at for at, spans in enumerate(rows) if all(last < start or first > end for first, last in spans))
        if (row := next(free, None)) is not None:
            rows[row].append((start, end))
            axes.plot([left, right], [y := -top * 0.09 * (row + 1)] * 2, color=BLUE, linewidth=2.5)
            style = {"ha": "center", "size": 7, "style": "italic", "parse_math": False}
            axes.annotate(name, (middle, y), (0, 3), textcoords="offset points", **style)  # type: ignore[arg-type]
    axes.set_ylim(-top * 0.09 * (sum(map(bool, rows)) + 0.5), top)
    axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= top])
