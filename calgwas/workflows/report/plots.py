"""The report's plots as matplotlib figures. They are made without pyplot, so they need no screen."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calgwas.workflows.report.genome import Genome
from calgwas.workflows.report.quantiles import confidence_band, qq_curves
from calgwas.workflows.report.traits import GENOME_WIDE
from calgwas.workflows.report.verdicts import calibration_bins
from calgwas.workflows.runtime.outputs import table_labels
from calgwas.workflows.runtime.record import RunRecord
from calgwas.workflows.summary.stored import RunSummary

BLUE, PALE, ORANGE, GREY, GREEN = "#1f4e79", "#86aed1", "#d9730d", "#777777", "#2a9d8f"
BAND_COLOURS = (ORANGE, GREEN, BLUE)
LETTERS_ACROSS = 150  # that fit under the Manhattan plot
LONGEST_LABEL = 10
STAGES = (("before", ORANGE), ("after", BLUE))


def _figure(width: float, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, 3.6))
    axes = figure.add_axes((0.75 / width, 0.14, 1 - 0.9 / width, 0.82), xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def to_bytes(figure: Figure, format: str = "png", dpi: int = 130) -> bytes:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a contig's name may have letters that the font lacks
        figure.savefig(content := io.BytesIO(), format=format, dpi=dpi)
    return content.getvalue()


def all_figures(summary: RunSummary) -> Iterator[tuple[str, Figure]]:
    for trait, label in enumerate(table_labels(list(summary.record.traits))):
        yield f"{label}.manhattan", manhattan(summary, trait)
        yield f"{label}.qq", qq(summary, trait)
    if propensity := summary.record.fit.propensity:
        yield "reliability", reliability(summary.record)
        yield "overlap", overlap(propensity)
    if propensity and summary.record.fit.eigenvalues:
        yield "balance", balance(propensity)
    for first in range(0, len(summary.components) - 1, 2):
        yield f"components{first + 1}", components(summary.components, first)


def manhattan(summary: RunSummary, trait: int) -> Figure:
    figure, axes = _figure(11, "Chromosome", "−log₁₀ p")
    genome, points = Genome.of(summary), summary.points[trait]
    code, position = genome.locate(points)
    x, unplaced = genome.offsets[code] + position, (position <= 0) & genome.mapped
    for colour, own in ((BLUE, (code % 2 == 0) & ~unplaced), (PALE, (code % 2 == 1) & ~unplaced), (GREY, unplaced)):
        axes.plot(x[own], points["score"][own], ".", ms=4, color=colour, rasterized=True)
    ticks = _chromosome_ticks(genome)
    axes.set_xticks(list(ticks), list(ticks.values()), parse_math=False, fontsize=8)
    axes.xaxis.set_label_coords(0.5, -0.115)
    axes.axhline(GENOME_WIDE, color=ORANGE, linewidth=0.8, linestyle="--")
    axes.set(ylim=(0, None), xlim=(0, genome.edges[-1]))
    return figure


def _chromosome_ticks(genome: Genome) -> dict[float, str]:
    """A name that would touch the one before goes in a second row. Only a crowd of contigs loses any."""
    ticks, ends = {}, [-np.inf, -np.inf]
    for label, middle in zip(genome.labels, (genome.edges[:-1] + genome.edges[1:]) / 2, strict=True):
        half = (len(label[:LONGEST_LABEL]) + 0.3) / 2 * genome.edges[-1] / LETTERS_ACROSS
        if (row := next((row for row, end in enumerate(ends) if middle - half > end), None)) is not None:
            ticks[middle], ends[row] = "\n" * row + label[:LONGEST_LABEL], middle + half
    return ticks


def qq(summary: RunSummary, trait: int) -> Figure:
    figure, axes = _figure(4.4, "Expected −log₁₀ p", "Observed −log₁₀ p")
    for curve in qq_curves(summary.points[trait]):
        colour = BAND_COLOURS[curve.place]
        axes.fill_between(*confidence_band(curve).T, color=colour, alpha=0.15, linewidth=0)
        axes.plot(curve.expected, curve.observed, ".", ms=4, color=colour, label=curve.label, rasterized=True)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    if inflation := list(summary.record.traits.values())[trait].genomic_inflation:
        axes.legend(title=f"Genomic inflation {inflation:.3f}", frameon=False, loc="upper left")
    return figure


def reliability(record: RunRecord) -> Figure:
    figure, axes = _figure(4.4, "Propensity", "Observed share, on held-out samples")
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
    figure, axes = _figure(4.4, "Calibrated propensity of the minor allele", "Share of alleles")
    for shares, label, colour in zip(propensity["overlap"], ("major", "minor"), (PALE, ORANGE), strict=True):
        axes.stairs(shares, np.linspace(0, 1, len(shares) + 1), fill=True, alpha=0.6, color=colour, label=label)
    axes.legend(title="Allele", frameon=False)
    return figure


def balance(propensity: dict[str, Any]) -> Figure:
    figure, axes = _figure(4.4, "Component", "Gap between the alleles, in SD")
    for (label, colour), gaps, shift in zip(STAGES, propensity["balance"], (-0.2, 0.2), strict=True):
        axes.bar(np.arange(1, len(gaps) + 1) + shift, gaps, 0.4, color=colour, label=label)
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    axes.legend(title="Weighting", frameon=False)
    return figure


def components(scores: list[list[float]], first: int) -> Figure:
    figure, axes = _figure(4.4, f"Component {first + 1}", f"Component {first + 2}")
    axes.plot(scores[first], scores[first + 1], ".", ms=3, alpha=0.5, color=BLUE)
    return figure
