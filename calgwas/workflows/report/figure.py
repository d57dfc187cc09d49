"""What the matplotlib figures share."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

BLUE, PALE, ORANGE, GREY, GREEN = "#1f4e79", "#86aed1", "#d9730d", "#777777", "#2a9d8f"


def new_figure(width: float, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(width, 3.6), layout="constrained")
    axes = figure.add_subplot(ylabel=ylabel)
    axes.set_xlabel(xlabel, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes
