"""The report's figures. They are made without pyplot, so they need no screen and leave no state behind."""

import io
import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

BLUE, PALE, ORANGE, GREY, GREEN = "#1f4e79", "#86aed1", "#d9730d", "#777777", "#2a9d8f"
GENOME_WIDE = -np.log10(5e-8)
FREQUENCY_BINS = (("MAF < 1%", 0, 0.01, ORANGE), ("1% to 5%", 0.01, 0.05, GREEN), ("5% and over", 0.05, 1, BLUE))
MOST_LABELS = 40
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


def manhattan(points: NDArray, chromosomes: list[str]) -> Figure:
    figure, axes = _figure(11, "Chromosome", "−log₁₀ p")
    code, position = points["chromosome"].astype(np.int64), points["position"].astype(np.float64)
    if len(points) and np.ptp(position) == 0:  # no map
        position = np.arange(len(points), dtype=np.float64)
    low, high = np.full(len(chromosomes), np.inf), np.full(len(chromosomes), -np.inf)
    np.minimum.at(low, code, position)
    np.maximum.at(high, code, position)
    length = np.maximum(high - low, 0)
    width = length + max(length.sum(), 1) * min(0.004, 0.2 / len(length))
    start = np.cumsum(width) - width
    x = position - low[code] + start[code]
    unplaced = (points["position"] <= 0) & (points["position"].max(initial=0) > 0)
    for colour, own in ((BLUE, (code % 2 == 0) & ~unplaced), (PALE, (code % 2 == 1) & ~unplaced), (GREY, unplaced)):
        axes.plot(x[own], points["score"][own], ".", ms=4, color=colour, rasterized=True)
    middles, labelled = start + length / 2, [0]
    for index in range(1, len(chromosomes)):
        if middles[index] - middles[labelled[-1]] > width.sum() / MOST_LABELS * len(chromosomes[index][:10]) / 3:
            labelled.append(index)
    axes.set_xticks(middles[labelled], [chromosomes[index][:10] for index in labelled], parse_math=False, fontsize=8)
    axes.axhline(GENOME_WIDE, color=ORANGE, linewidth=0.8, linestyle="--")
    axes.set(ylim=(0, None), xlim=(-0.01 * width.sum(), 1.01 * width.sum()))
    return figure


def expected_scores(points: NDArray) -> tuple[NDArray, NDArray]:
    """−log10 p, expected and observed. Each point stands for `weight` variants."""
    points = points[np.argsort(-points["score"], kind="stable")]
    weight = points["weight"].astype(np.float64)
    return -np.log10((np.cumsum(weight) - weight / 2) / weight.sum()), points["score"]


def qq(points: NDArray, inflation: float | None) -> Figure:
    figure, axes = _figure(4.4, "Expected −log₁₀ p", "Observed −log₁₀ p")
    for label, low, high, colour in FREQUENCY_BINS:
        if (own := (points["maf"] >= low) & (points["maf"] < high)).any():
            axes.plot(*expected_scores(points[own]), ".", ms=4, color=colour, label=label, rasterized=True)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    if inflation is not None:
        axes.legend(title=f"Genomic inflation {inflation:.3f}", frameon=False, loc="upper left")
    return figure


def reliability(propensity: dict[str, Any]) -> Figure:
    figure, axes = _figure(4.4, "Propensity", "Observed share, on held-out samples")
    for (label, colour), table, error in zip(
        STAGES, propensity["reliability"], propensity["calibration_error"], strict=True
    ):
        size, expected, observed = np.array(table)[:, np.array(table[0]) > 0]
        axes.plot(expected / size, observed / size, "o-", ms=4, color=colour, label=f"{label}: error {error:.4f}")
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
