"""Power beside the mixed models. A check is left out if its peer is not on the PATH."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from scipy import stats

from benchmarks.data import WORK, run
from benchmarks.validity.checks import Row, Simulated, excess, mean_chi2
from benchmarks.validity.tools import bolt, kvik, ours
from calgwas.gwas.simulate.cohort import draw_effects, draw_traits
from calgwas.workflows.bench.biobank import BiobankWorks
from calgwas.workflows.bench.programs import Programs


def against_bolt() -> Iterator[Row]:
    if not shutil.which("bolt"):
        return
    simulated, on = Simulated(), "Cohort; the mean differs"
    data, causal, traits = simulated.data, simulated.effects != 0, simulated.draws("mean", 1)
    result, peer = ours(data, traits), bolt(data, traits)
    yield Row(on, "one draw: causal χ² over BOLT-LMM's", mean_chi2(result, causal) / mean_chi2(peer, causal), 1.0)
    nulls = [mean_chi2(found, data.even) for found in (result, peer)]
    yield Row(on, "that draw's mean χ² of null variants", nulls[0], peers={"BOLT-LMM": nulls[1]})


def against_kvik() -> Iterator[Row]:
    if not shutil.which("ldak"):
        return
    simulated, rng = Simulated(), np.random.default_rng(7)
    data, many = simulated.data, np.sort(rng.choice(np.flatnonzero(simulated.data.odd), 8000, replace=False))
    copies = data.copies(many).astype(np.float32)
    polygenic = draw_traits(simulated.cohort, draw_effects(copies, 0.5, rng) @ copies, 0.5, rng)["mean"]
    cases = {
        "the mean differs": (simulated.draws("mean", 1)["mean0"], simulated.effects != 0),
        "the spread differs too": (simulated.draws("spread", 1)["spread0"], simulated.effects != 0),
        "8,000 causal variants": (polygenic, np.isin(np.arange(len(data.variants)), many)),
    }
    for name, (trait, causal) in cases.items():
        on, result, peer = f"Cohort; {name}", ours(data, {"trait": trait}), kvik(data, {"trait": trait})
        yield Row(on, "one draw: causal χ² over LDAK-KVIK's", mean_chi2(result, causal) / mean_chi2(peer, causal))
        for figure, measure in (("mean χ² of null variants", mean_chi2), ("false positives at p < 0.001", excess)):
            nulls = [measure(found, data.even) for found in (result, peer)]
            yield Row(on, f"that draw's {figure}", nulls[0], peers={"LDAK-KVIK": nulls[1]})


def biobank(prefix: Path) -> Iterator[Row]:
    """The array's causal variants, beside REGENIE. `calgwas bench --folder benchmarks/work` leaves the fits for it."""
    if not shutil.which("regenie"):
        return
    works = BiobankWorks(str(prefix), Programs(WORK, threads=2, plinks=("plink2",)), 0)
    causal = pl.read_csv(f"{prefix}.effects", separator="\t").filter(
        pl.col("rsid").str.starts_with("array"), pl.col("trait") <= 10
    )
    causal.select("rsid").unique().write_csv(listed := WORK / "causal", include_header=False)
    (folder := works.folder / "scan").mkdir(exist_ok=True)
    for program in works.contestants("array-diseases"):
        program.needs()
        (command,) = program.stages.values()
        # REGENIE's saddlepoint is the like of ours, and spares it a Firth model for each chromosome.
        command = [{"--firth": "--spa"}.get(word, word) for word in command if word != "--approx"]
        run(*command, "--extract", listed)
    chi2 = []
    for (trait,), own in causal.group_by("trait"):
        first = pl.read_csv(folder / f"out.d{trait}.tsv", separator="\t", null_values="NA")
        second = pl.read_csv(folder / f"out_d{trait}.regenie", separator=" ", null_values="NA")
        both = own.join(first, "rsid").join(second, left_on="rsid", right_on="ID")
        chi2.append(stats.chi2.isf(10 ** -both.select("neg_log_10_p_value", "LOG10P").to_numpy(), 1))
    power = np.nanmean(np.concatenate(chi2), axis=0)
    yield Row("Biobank; ten diseases", "causal χ² over REGENIE's", power[0] / power[1], 1.0)
