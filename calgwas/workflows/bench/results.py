"""The timings as rows, a table and a plot."""

from statistics import median
from typing import Any

from calgwas.workflows.bench.programs import Program, Timing, version_of


def rows(work: str, n_samples: int, timed: list[tuple[Program, list[Timing]]], by_rate: bool) -> list[dict[str, Any]]:
    """Each ratio is to the first program."""
    found = [_row(work, n_samples, program, timings) for program, timings in timed]
    first = found[0]
    for row in found:
        row["ratio"] = (
            first["snps_per_second"] / row["snps_per_second"] if by_rate else row["seconds"] / first["seconds"]
        )
        row["ratio_is_lower_bound"] = not by_rate and row["variants"] < first["variants"]
    return found


def _row(work: str, n_samples: int, program: Program, timings: list[Timing]) -> dict[str, Any]:
    seconds = median(timing.seconds for timing in timings)
    return {
        "work": work,
        "program": program.name,
        "version": version_of(program.executable, program.package),
        "samples": n_samples,
        "variants": program.n_variants,
        "seconds": seconds,
        "cpu_seconds": median(timing.cpu_seconds for timing in timings),
        "repeats": [timing.seconds for timing in timings],
        "snps_per_second": program.n_variants / seconds,
        "peak_mib": max(timing.peak_mib for timing in timings),
        "stages": {stage: median(timing.stages[stage] for timing in timings) for stage in timings[0].stages},
        "commands": list(program.stages.values()),
    }


def _ratio(row: dict[str, Any]) -> str:
    return f"{'≥ ' * row['ratio_is_lower_bound']}{row['ratio']:.1f}×"


def table(rows: list[dict[str, Any]]) -> str:
    lines = [
        [
            "Work",
            "Program",
            "Samples",
            "Variants",
            "Seconds (range)",
            "SNPs a second",
            "Time over ours",
            "MiB",
            "Stages, s",
        ]
    ]
    for row in rows:
        spread = f"{min(row['repeats']):.1f}–{max(row['repeats']):.1f}" if len(row["repeats"]) > 1 else "once"
        stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in row["stages"].items() if seconds >= 0.05)
        figures = [f"{row['variants']:,}", f"{row['seconds']:.1f} ({spread})", f"{row['snps_per_second']:,.0f}"]
        lines.append(
            [row["work"], row["program"], f"{row['samples']:,}", *figures, _ratio(row), f"{row['peak_mib']:,}", stages]
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    versions = {row["program"]: row["version"] for row in rows if not row["program"].startswith("calgwas")}
    ruled = ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines]
    return "\n".join([*ruled, "", *(f"{name}: {version}" for name, version in versions.items())]).strip()


def plot(rows: list[dict[str, Any]]) -> bytes:
    from matplotlib.figure import Figure

    from calgwas.workflows.report.plots import BLUE, PALE, to_bytes

    figure = Figure(figsize=(8, 1 + 0.3 * len(rows)), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="Time, over that of calgwas")
    colours = [BLUE if row["program"].startswith("calgwas") else PALE for row in rows]
    bars = axes.barh(
        [f"{row['work']}: {row['program']}" for row in rows], [row["ratio"] for row in rows], color=colours
    )
    axes.bar_label(bars, [_ratio(row) for row in rows], padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    return to_bytes(figure)
