"""The report's plots as matplotlib figures. They are made without pyplot, so they need no screen."""

import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calgwas.io.tables.gene_models import Gene
from calgwas.workflows.report.drawing import shortened
from calgwas.workflows.report.excerpt import Table
from calgwas.workflows.report.figure import BLUE, GREEN, GREY, ORANGE, PALE, new_figure
from calgwas.workflows.report.genome import Genome
from calgwas.workflows.report.quantiles import confidence_band, qq_curves
from calgwas.workflows.report.region_plots import region_figures
from calgwas.workflows.report.regions import GeneMap, peak_label
from calgwas.workflows.report.verdicts import calibration_bins
from calgwas.workflows.runtime.outputs import table_labels
from calgwas.workflows.runtime.record import Hit, RunRecord
from calgwas.workflows.summary.stored import RunSummary

BAND_COLOURS = (ORANGE, GREEN, BLUE)
LETTERS_ACROSS = 150  # that fit under the Manhattan plot
MOST_PEAK_LABELS = 30
STAGES = (("before", ORANGE), ("after", BLUE))
EDITABLE_FONTS: Any = {"pdf.fonttype": 42, "svg.fonttype": "none"}  # journals refuse matplotlib's Type 3


def to_bytes(figure: Figure, format: str = "png", dpi: int = 130) -> bytes:
    with warnings.catch_warnings(), rc_context(EDITABLE_FONTS):
        warnings.filterwarnings("ignore", "Glyph")  # a contig's name may have letters that the font lacks
        figure.savefig(content := io.BytesIO(), format=format, dpi=dpi)
    return content.getvalue()


def all_figures(summary: RunSummary, tables: Sequence[Table], genes: list[Gene] | None) -> Iterator[tuple[str, Figure]]:
    gene_map = GeneMap.of(genes, Genome.of(summary), summary.record.fit.autosomes) if genes else None
    for trait, label in enumerate(table_labels(list(summary.record.traits))):
        yield f"{label}.manhattan", manhattan(summary, trait, gene_map)
        yield f"{label}.qq", qq(summary, trait)
        regions = region_figures(summary, trait, tables[trait], gene_map) if summary.record.has_whole_tables else ()
        for rank, figure in enumerate(regions, 1):
            yield f"{label}.region{rank}", figure
    if propensity := summary.record.fit.propensity:
        yield "reliability", reliability(summary.record)
        yield "overlap", overlap(propensity)
    if propensity and summary.record.fit.eigenvalues:
        yield "balance", balance(propensity)
    for first in range(0, len(summary.components) - 1, 2):
        yield f"components{first + 1}", components(summary.components, first)


def manhattan(summary: RunSummary, trait: int, genes: GeneMap | None = None) -> Figure:
    figure, axes = new_figure(11, "Chromosome", "−log₁₀ p")
    genome, points = Genome.of(summary), summary.points[trait]
    code, position = genome.locate(points)
    x, unplaced = genome.offsets[code] + position, (position <= 0) & genome.mapped
    for colour, own in ((BLUE, (code % 2 == 0) & ~unplaced), (PALE, (code % 2 == 1) & ~unplaced), (GREY, unplaced)):
        axes.plot(x[own], points["score"][own], ".", ms=4, color=colour, rasterized=True)
    line = summary.record.loci.significant_score
    axes.axhline(line, color=ORANGE, linewidth=0.8, linestyle="--")
    axes.set(ylim=(0, 1.1 * points["score"].max(initial=line)), xlim=(0, genome.edges[-1]))
    _name_chromosomes(axes, genome)
    _name_peaks(axes, genome, [lead for lead in summary.loci[trait] if lead.neg_log_10_p_value > line], genes)
    return figure


def _name_chromosomes(axes: Axes, genome: Genome) -> None:
    """A name that would touch the one before goes in a second row. If two rows are too few, the names stand upright."""
    middles, letter = (genome.edges[:-1] + genome.edges[1:]) / 2, genome.edges[-1] / LETTERS_ACROSS

    def ticks(widths: list[float], n_rows: int) -> dict[float, str]:
        placed, ends = {}, [-np.inf] * n_rows
        for label, middle, half in zip(genome.labels, middles, letter * np.array(widths) / 2, strict=True):
            if (row := next((row for row, end in enumerate(ends) if middle - half > end), None)) is not None:
                placed[middle], ends[row] = "\n" * row + label, middle + half
        return placed

    level, upright = ticks([len(label) + 0.3 for label in genome.labels], 2), ticks([2] * len(middles), 1)
    shown = max(level, upright, key=len)
    axes.set_xticks(list(shown), list(shown.values()), parse_math=False, fontsize=8, rotation=90 * (shown is upright))


def _name_peaks(axes: Axes, genome: Genome, leads: list[Hit], genes: GeneMap | None) -> None:
    """The strongest first. A name that would cover another is left out."""
    taken: list[tuple[float, float, float]] = []
    for lead in leads:
        code, y = genome.codes[lead.chromosome], lead.neg_log_10_p_value
        label = shortened(peak_label(lead, genes.nearest(code, lead.base_pair_location) if genes else ""), 30)
        x, half = genome.offsets[code] + genome.position(lead), len(label) / 2 * genome.edges[-1] / LETTERS_ACROSS
        middle = min(max(x, half), genome.edges[-1] - half)
        if not any(
            abs(middle - at) < half + reach and abs(y - up) < axes.get_ylim()[1] / 20 for at, up, reach in taken
        ):
            axes.plot(x, y, ".", ms=6, color=ORANGE)
            axes.annotate(label, (middle, y), (0, 4), textcoords="offset points", ha="center", size=7, parse_math=False)
            taken.append((middle, y, half))
        if len(taken) == MOST_PEAK_LABELS:
            return


def qq(summary: RunSummary, trait: int) -> Figure:
    figure, axes = new_figure(4.4, "Expected −log₁₀ p", "Observed −log₁₀ p")
    for curve in qq_curves(summary.points[trait]):
        colour = BAND_COLOURS[curve.place]
        axes.fill_between(*confidence_band(curve).T, color=colour, alpha=0.15, linewidth=0)
        axes.plot(curve.expected, curve.observed, ".", ms=4, color=colour, label=curve.label, rasterized=True)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    if inflation := list(summary.record.traits.values())[trait].genomic_inflation:
        axes.legend(title=f"Genomic inflation {inflation:.3f}", frameon=False, loc="upper left")
    return figure


def reliability(record: RunRecord) -> Figure:
    figure, axes = new_figure(4.4, "Propensity", "Observed share, on held-out samples")
    errors = record.fit.propensity["calibration_error"]
    for (label, colour), bins, error in zip(STAGES, calibration_bins(record), errors, strict=True):
        expected, observed, low, high = ([one[key] for one in bins] for key in ("expected", "observed", "low", "high"))
        axes.plot(expected, observed, "o", ms=4, color=colour, label=f"{label}: error {error:.4f}")
        axes.vlines(expected, low, high, color=colour, linewidth=1)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.set(xlim=(0, 1), ylim=(0, 1))
    axes.legend(title="Recalibration", frameon=False)
    return figure


def overlap(propensity: dict[str, Any]) -> Figure:
    figure, axes = new_figure(4.4, "Calibrated propensity of the minor allele", "Share of alleles")
    for shares, label, colour in zip(propensity["overlap"], ("major", "minor"), (PALE, ORANGE), strict=True):
        axes.stairs(shares, np.linspace(0, 1, len(shares) + 1), fill=True, alpha=0.6, color=colour, label=label)
    axes.legend(title="Allele", frameon=False)
    return figure


def balance(propensity: dict[str, Any]) -> Figure:
    figure, axes = new_figure(4.4, "Component", "Gap between the alleles, in SD")
    for (label, colour), gaps, shift in zip(STAGES, propensity["balance"], (-0.2, 0.2), strict=True):
        axes.bar(np.arange(1, len(gaps) + 1) + shift, gaps, 0.4, color=colour, label=label)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(title="Weighting", frameon=False)
    return figure


def components(scores: list[list[float]], first: int) -> Figure:
    figure, axes = new_figure(4.4, f"Component {first + 1}", f"Component {first + 2}")
    axes.plot(scores[first], scores[first + 1], ".", ms=3, alpha=0.5, color=BLUE)
    return figure
