"""run.summary: all that the report needs, in a size that hardly grows with the variants. docs/formats.md has more."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from calgwas.io.archive import read_archive, write_archive

VERSION = 1


@dataclass(frozen=True)
class RunSummary:
    record: dict[str, Any]  # as in run.json
    chromosomes: list[str]
    components: list[list[float]]  # of some samples, sorted, with no ID
    loci: list[list[dict[str, Any]]]  # for each trait
    points: list[NDArray]  # for each trait, of `summary.POINT`


def save_summary(path: Path, summary: RunSummary) -> None:
    metadata = {name: value for name, value in vars(summary).items() if name != "points"}
    write_archive(
        path, "summary", VERSION, metadata, {f"points_{index}": one for index, one in enumerate(summary.points)}
    )


def load_summary(path: Path) -> RunSummary:
    metadata, arrays = read_archive(path, "summary", VERSION)
    points = [arrays[f"points_{index}"] for index in range(len(arrays))]
    return RunSummary(metadata["record"], metadata["chromosomes"], metadata["components"], metadata["loci"], points)
