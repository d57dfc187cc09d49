"""run.summary: what the report needs beside the tables, in a size that hardly grows with the variants."""

import io
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from calgwas.io.results.archive import read_archive, write_archive
from calgwas.io.results.table import stack_tables
from calgwas.workflows.runtime.record import Hit, RunRecord, from_json, to_json

VERSION = 2
IN_METADATA = ("record", "chromosomes", "components", "loci")


@dataclass(frozen=True)
class RunSummary:
    """docs/formats.md describes the file."""

    record: RunRecord
    chromosomes: list[str]
    components: list[list[float]]  # of some samples, sorted, with no ID
    # For each trait. Version 1 has None for the last two.
    loci: list[list[Hit]]
    points: list[NDArray]  # of `chunk.POINT`
    loci_tables: list[bytes | None]
    links: list[NDArray | None]  # of `loci.LINK`


def save_summary(path: Path, summary: RunSummary) -> None:
    tables = [None if text is None else np.frombuffer(text, np.uint8) for text in summary.loci_tables]
    members = (("points", summary.points), ("loci", tables), ("links", summary.links))
    arrays = {f"{name}_{trait}": one for name, some in members for trait, one in enumerate(some) if one is not None}
    write_archive(path, "summary", VERSION, {name: to_json(getattr(summary, name)) for name in IN_METADATA}, arrays)


def load_summary(path: Path) -> RunSummary:
    metadata, arrays = read_archive(path, "summary", VERSION)
    record, loci = from_json(metadata["record"], RunRecord), from_json(metadata["loci"], list[list[Hit]])
    points = [arrays[f"points_{trait}"] for trait in range(len(loci))]
    tables, links = ([arrays.get(f"{name}_{trait}") for trait in range(len(loci))] for name in ("loci", "links"))
    texts = [None if table is None else table.tobytes() for table in tables]
    return RunSummary(record, metadata["chromosomes"], metadata["components"], loci, points, texts, links)


def stack_loci(summary: RunSummary, target: Path) -> None:
    texts = zip(summary.record.traits, summary.loci_tables, strict=True)
    stack_tables({name: partial(io.BytesIO, text or b"") for name, text in texts}, target)
