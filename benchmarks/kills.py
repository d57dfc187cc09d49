"""SIGKILL each command at many moments. Whatever has a result's name must be whole, and a rerun must give the table.

Run: python -m benchmarks.kills
"""

import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.data import WORK, calgwas
from calgwas.io.atomic import remove

MOMENTS = 10
COMMANDS = {  # each makes the file that the next reads
    "convert --bfile data --out data.zarr --chunk-size 256": "data.zarr",
    "fit --zarr data.zarr --pheno data.pheno --out run": "run.fit",
    "scan --zarr data.zarr --fit run.fit --out run": "run.mean.tsv",
    "scan --zarr data.zarr --fit run.fit --out parts --part 1/1": "parts.parts/1-of-1",
    "merge --out parts --gz": "parts.mean.tsv.gz",
}


def content(path: Path) -> dict[Path, bytes]:
    return {file: file.read_bytes() for file in [path, *path.rglob("*")] if file.is_file()}


def working_seconds(command: str, kill_after: float | None = None) -> float:
    """The clock starts when the command has taken its lock: before that, it only imports."""
    for lock in Path().rglob(".*.lock"):
        lock.unlink()
    with subprocess.Popen([sys.executable, "-m", "calgwas", *command.split(), "--quiet"]) as process:
        while process.poll() is None and not any(Path().glob(".*.lock")) and not any(Path().glob("*.parts/.*.lock")):
            time.sleep(0.002)
        start = time.perf_counter()
        try:
            assert process.wait(kill_after) == 0
        except subprocess.TimeoutExpired:
            process.kill()
    return time.perf_counter() - start


def main() -> None:
    calgwas("simulate", "cohort", "--samples", 500, "--variants", 10_000, "--out", "data")
    for command, name in COMMANDS.items():
        seconds, result = working_seconds(command), Path(name)
        expected, unfinished = content(result), 0
        for moment in np.linspace(0.3, 1, MOMENTS) * seconds:
            remove(result)
            working_seconds(command, moment)
            unfinished += not result.exists()
            assert not result.exists() or content(result) == expected, f"{name} is not whole after {moment:.2f} s"
            working_seconds(command)
            assert content(result) == expected, f"{name} differs after a kill at {moment:.2f} s"
        print(f"{command}: killed {MOMENTS} times, {unfinished} of them before {name} appeared.")


if __name__ == "__main__":
    WORK.mkdir(exist_ok=True)
    with TemporaryDirectory(dir=WORK) as temporary:
        os.chdir(temporary)
        main()
