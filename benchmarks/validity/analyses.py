"""Checks of conditioning, times to events and interactions, on variants that the fit has not seen."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import stats

from benchmarks.data import WORK, Genotypes, calgwas
from benchmarks.validity.checks import Row, Simulated
from benchmarks.validity.hard import fresh, thinned
from benchmarks.validity.tools import Traits
from calgwas.gwas.simulate.cohort import POPULATIONS

NULLS = 16_000
DRAWS = 14
EXCESS = "false positives at p < 0.001"


def _nulls(panel: Genotypes, population: NDArray, rng: np.random.Generator) -> Genotypes:
    """Frequencies are log-uniform from 0.02% to 30%, and differ up to twentyfold between ancestries."""

    def some(count: int) -> NDArray:
        logs = rng.uniform(np.log(2e-4), np.log(0.3), (count, 1)) + rng.uniform(-2, 1, (count, 5))
        bounds = (np.exp(logs) * 2**16).astype(np.uint16)[:, population]
        return (rng.integers(2**16, size=(2, *bounds.shape), dtype=np.uint16) < bounds).sum(axis=0, dtype=np.int8)

    return fresh(panel, (some(500) for _ in range(NULLS // 500)))


def _analyse(panel: Genotypes, tested: Genotypes, traits: Traits, fit: list[object], *scan: object) -> None:
    calgwas("fit", "--bfile", panel.prefix, "--pheno", panel.table("traits", traits), "--out", WORK / "ours", *fit)
    calgwas("scan", "--bfile", tested.prefix, "--fit", WORK / "ours.fit", "--out", WORK / "ours", *scan)


def _column(kind: str, name: str) -> NDArray:
    """(draws, variants)."""
    paths = [WORK / f"ours.{kind}{draw}.tsv" for draw in range(DRAWS)]
    tables = [pl.read_csv(path, separator="\t", null_values="NA", infer_schema=False, columns=[name]) for path in paths]
    return np.array([table[name].cast(pl.Float64) for table in tables])


def _excess(p: NDArray, level: float = 1e-3) -> float:
    return float(np.mean(p[~np.isnan(p)] < level) / level)


def _tail_rows(on: str, kind: str, name: str, bound: float) -> Iterator[Row]:
    p, copies = _column(kind, name), _column(kind, "minor_allele_count")
    yield Row(on, f"`{name}`: {EXCESS}", _excess(p), None, bound)
    yield Row(on, "the same, under 50 copies", _excess(p[copies < 50]), None, bound)
    yield Row(on, "the same, 200 copies or more", _excess(p[copies >= 200]), 0.3, bound)


def conditioning() -> Iterator[Row]:
    simulated, rng = Simulated(), np.random.default_rng(11)
    panel, n = thinned(simulated.data), len(simulated.genetic)
    lead = (haplotypes := rng.random((2, n)) < 0.08).sum(axis=0)
    linked = (haplotypes & (rng.random((2000, 2, n), np.float32) < rng.uniform(0.02, 0.8, (2000, 1, 1)))).sum(axis=1)
    traits = {f"q{draw}": lead + rng.standard_normal(n) * 1.5**lead for draw in range(DRAWS)}
    traits |= {f"d{draw}": 1 + (rng.logistic(size=n) < np.log(4) * lead - 3.4) for draw in range(DRAWS)}
    _analyse(panel, fresh(panel, iter([lead[None], linked])), traits, [], "--condition", "v1")
    for kind, what in (("q", "widens a trait's noise"), ("d", "has an odds ratio of 4")):
        on = f"Given a lead that {what}; nulls on its haplotype"
        yield Row(on, "`p_value`: false positives at p < 0.01", _excess(_column(kind, "p_value"), 0.01), None, 1.3)


def event_times() -> Iterator[Row]:
    """Ancestry changes the hazard fivefold, and the follow-up fourfold. Entry is late, and times are whole months."""
    simulated, rng, traits = Simulated(), np.random.default_rng(12), {}
    panel, ancestry, n = thinned(simulated.data), simulated.cohort.ancestry, len(simulated.genetic)
    shares, age = {"a": 0.01, "b": 0.1, "c": 0.3}, rng.standard_normal(n)
    names = [f"{kind}{draw}" for kind in shares for draw in range(DRAWS)]
    for name in names:
        entry, limit = rng.integers(0, 60, n), rng.uniform(30, 60, n) * (ancestry @ (2, 1, 4, 2))
        wait = rng.exponential(size=n) * np.exp(-(ancestry @ (0, 1, -0.6, 0.4)) - age / 2)
        wait /= np.quantile(wait / limit, shares[name[0]])
        traits |= {name: entry + np.ceil(np.minimum(wait, limit)), f"e{name}": 1 * (wait < limit), f"s{name}": entry}
    flags: list[object] = ["--covar", panel.table("covariates", {"age": age}), "--pheno-name", *names]
    flags += ["--eventColList", *(f"e{name}" for name in names), "--entryColList", *(f"s{name}" for name in names)]
    _analyse(panel, _nulls(panel, simulated.cohort.population, rng), traits, flags)
    for kind, share in shares.items():
        yield from _tail_rows(f"Times, with {share:.0%} events", kind, "p_value", 1.3)


def interactions() -> Iterator[Row]:
    """The exposure widens the noise. Its mean and its effect differ by ancestry, and ancestry is the category."""
    simulated, rng = Simulated(), np.random.default_rng(13)
    panel, ancestry, n = thinned(simulated.data), simulated.cohort.ancestry, len(simulated.genetic)
    population = simulated.cohort.population
    tested, amount = _nulls(panel, population, rng), rng.gamma(4, 0.5, n) - 2 + ancestry @ (0, 1.5, -1, 0.5)
    mean, spread = amount * (ancestry @ (0.2, 0.8, -0.3, 0.4)) + ancestry @ (0, 1, -0.5, 0.5), 0.5 + np.abs(amount) / 2
    forms = {
        "normal": ("a normal trait", lambda: mean + spread * rng.standard_normal(n)),
        "skewed": ("a skewed trait", lambda: mean + spread * (np.exp(rng.normal(0, 0.7, n)) - np.exp(0.245))),
        "ill": ("a disease", lambda: 1 + (rng.logistic(size=n) < mean / 2 - 3.2)),
    }
    traits = {f"{kind}{draw}": form() for kind, (_, form) in forms.items() for draw in range(DRAWS)}
    common = np.flatnonzero(tested.copies(np.arange(3000)).mean(axis=1) > 0.03)
    causal = common[: DRAWS * 20].reshape(DRAWS, 20)
    for draw, own in enumerate(causal):
        genetic = rng.choice([-0.7, 0.7], 20) @ tested.copies(own)
        traits[f"main{draw}"] = 1 + (rng.logistic(size=n) < genetic - genetic.mean() + amount / 2 - 2)
    path = panel.table("covariates", {"amount": amount, "ancestry": np.array(POPULATIONS)[population]})
    for exposure, what in (("amount", "a number"), ("ancestry", "ancestry")):
        _analyse(panel, tested, traits, ["--covar", path, "--covar-name", "amount", "--interaction", exposure])
        for kind, (name, _) in forms.items():
            yield from _tail_rows(on := f"Interaction with {what}; {name}", kind, "p_value_interaction", 1.5)
            yield Row(on, f"`p_value_joint`: {EXCESS}", _excess(_column(kind, "p_value_joint")), None, 1.5)
        p = np.take_along_axis(_column("main", "p_value_interaction"), causal, axis=1)
        on = f"Interaction with {what}; odds ratios of 2 alone"
        yield Row(on, "`p_value_interaction`: mean χ²", float(np.mean(stats.chi2.isf(p, 1))), 0.75, 1.25)
