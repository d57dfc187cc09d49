"""Credible sets and inclusion probabilities against a known truth, beside susieR."""

import tarfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from benchmarks import data as sets
from benchmarks.data import WORK, Genotypes, calgwas, run
from benchmarks.validity.checks import Row
from calgwas.gwas.simulate.cohort import TRAIT_MEAN, TRAIT_SPREAD, draw_disease
from calgwas.io.genotypes.dosage_writers import STEPS, pgen_writer
from calgwas.kernels.packed import pack

N_SAMPLES, N_TRAITS, LOCUS_VARIANTS = 10_000, 24, 400
OUT = WORK / "fine"
SUSIE = """
suppressMessages(library(susieR)); a <- commandArgs(TRUE); out <- NULL
for (path in Sys.glob(paste0(a[1], ".locus*.z"))) {
  z <- read.delim(path, check.names = FALSE); stem <- sub("z$", "", path)
  X <- matrix(readBin(paste0(stem, "x"), "numeric", 1e9), ncol = nrow(z)); R <- cor(X)
  y <- if (a[2] == "genotypes") read.delim(paste0(a[1], ".y"))
  for (trait in names(z)[-(1:2)]) {
    fit <- if (is.null(y)) susie_rss(z[[trait]], R, n = nrow(X), check_prior = FALSE) else susie(X, y[[trait]])
    signal <- rep(NA, nrow(z)); for (k in rev(seq_along(fit$sets$cs))) signal[fit$sets$cs[[k]]] <- k
    out <- rbind(out, data.frame(trait, locus = z$locus, rsid = z$rsid, pip = fit$pip, signal))
  }
}
write.table(out, paste0(a[1], ".susie"), sep = "\\t", quote = FALSE, row.names = FALSE)
"""


@dataclass(frozen=True)
class Study:
    """Each trait has from none to three causal variants in each locus."""

    data: Genotypes
    loci: list[NDArray]  # rows
    ancestry: NDArray | None = None  # (samples, populations)
    family: str = "quantitative"
    share: float = 0.2  # of cases, or of events
    z: tuple[float, float] = (6, 12)  # that a causal variant would have alone
    lead_z: float = 0.0  # of the first causal variant of one locus
    frequencies: tuple[float, float] = (0.02, 0.5)
    background: float = 0.3  # the variance from odd chromosomes, beside a noise of 1
    flags: tuple[object, ...] = ()  # of the fit
    tested: tuple[object, ...] = ()  # the flags of other genotypes than `data`

    @cached_property
    def ranges(self) -> list[str]:
        places = (self.data.variants[rows] for rows in self.loci)
        return [f"{own['chromosome'][0]}:{own['position'].min()}-{own['position'].max()}" for own in places]


def simulated(name: str = "loci", *flags: object) -> Study:
    if not Path(f"{WORK / name}.effects").exists():
        sizes = ["--samples", N_SAMPLES, "--variants", 16_000, "--chromosomes", 8]
        calgwas("simulate", "cohort", *sizes, *flags, "--out", WORK / name)
    data = Genotypes(WORK / name)
    rows = [np.flatnonzero(data.chromosome == one) for one in (2, 4, 6, 8)]
    return Study(data, [own[at : at + LOCUS_VARIANTS] for own in rows for at in (100, 1500)], data.ancestry)


def draw_traits(study: Study, rng: np.random.Generator) -> tuple[list[object], pl.DataFrame]:
    """The flags that give the traits, and their causal variants."""
    n, columns, truth = len(study.data.samples), {}, []
    doses = [study.data.filled(rows) for rows in study.loci]
    odd = study.data.filled(np.flatnonzero(study.data.odd)[::8]) if study.background else np.zeros((1, n))
    information = n * {"disease": study.share * (1 - study.share), "time": study.share}.get(study.family, 1)
    shift, spread = (0, 1) if study.ancestry is None else (study.ancestry @ TRAIT_MEAN, study.ancestry @ TRAIT_SPREAD)
    for trait in (f"t{index}" for index in range(N_TRAITS)):
        value, strongest = (
            rng.standard_normal(len(odd)) @ (odd - odd.mean(axis=1, keepdims=True)),
            rng.integers(len(doses)),
        )
        value *= np.sqrt(study.background) / max(value.std(), 1e-9)
        for locus, (rows, own) in enumerate(zip(study.loci, doses, strict=True)):
            minor, is_led = 0.5 - np.abs(own.mean(axis=1) / 2 - 0.5), bool(study.lead_z) and locus == strongest
            allowed = np.flatnonzero((minor >= study.frequencies[0]) & (minor <= study.frequencies[1]))
            for at, causal in enumerate(
                rng.choice(allowed, max(rng.choice([0, 1, 1, 2, 3]), int(is_led)), replace=False)
            ):
                z = study.lead_z if is_led and at == 0 else rng.uniform(*study.z)
                value += (
                    rng.choice([-1, 1])
                    * z
                    / np.sqrt(information)
                    * (own[causal] - own[causal].mean())
                    / own[causal].std()
                )
                truth.append((trait, study.ranges[locus], study.data.variants["id"][int(rows[causal])], z))
        if study.family == "quantitative":
            columns[trait] = value + shift + spread * rng.standard_normal(n)
        elif study.family == "disease":
            columns[trait] = draw_disease(value + shift, study.share, rng)
        else:
            wait, limit = rng.exponential(size=n) * np.exp(-value - shift), rng.uniform(1, 2, n)
            wait /= np.quantile(wait / limit, study.share)
            columns |= {trait: np.minimum(wait, limit), f"e{trait}": 1 * (wait < limit)}
    flags: list[object] = ["--pheno", study.data.table("fine.y", columns), "--pheno-name", f"t{{0:{N_TRAITS - 1}}}"]
    flags += ["--eventColList", f"et{{0:{N_TRAITS - 1}}}"] * (study.family == "time")
    return flags, pl.DataFrame(truth, ["trait", "locus", "rsid", "z"], orient="row")


def read_mapped(paths: dict[str, str]) -> pl.DataFrame:
    kinds = {"signal": pl.Int64, "pip": pl.Float64, "beta": pl.Float64, "standard_error": pl.Float64, "rsid": pl.String}
    tables = [
        pl.read_csv(path, separator="\t", null_values="NA", columns=["locus", *kinds], schema_overrides=kinds)
        for path in paths.values()
    ]
    return pl.concat(table.with_columns(trait=pl.lit(name)) for name, table in zip(paths, tables, strict=True))


def ours(study: Study, traits: list[object], out: Path = OUT, *flags: object) -> pl.DataFrame:
    calgwas("fit", "--bfile", study.data.prefix, *traits, *study.flags, "--out", out)
    source = study.tested or ("--bfile", study.data.prefix)
    calgwas("finemap", *source, "--fit", f"{out}.fit", "--range", *study.ranges, *flags, "--out", out)
    return read_mapped({f"t{index}": f"{out}.t{index}.finemap.tsv" for index in range(N_TRAITS)})


def susie(study: Study, mapped: pl.DataFrame, on: str = "z") -> pl.DataFrame:
    """On our z-scores and the genotypes' plain linkage, or else on the genotypes."""
    for path in WORK.glob("fine.locus*"):
        path.unlink()
    mapped = mapped.with_columns(z=pl.col("beta") / pl.col("standard_error"))
    for index, (name, rows) in enumerate(zip(study.ranges, study.loci, strict=True)):
        z = mapped.filter(locus=name).pivot("trait", index=["locus", "rsid"], values="z").drop_nulls()
        z.write_csv(f"{OUT}.locus{index}.z", separator="\t")
        kept = study.data.variants["id"].gather(rows).is_in(z["rsid"].implode()).to_numpy()
        study.data.filled(rows[kept]).tofile(f"{OUT}.locus{index}.x")
    Path(f"{OUT}.R").write_text(SUSIE)
    run("Rscript", f"{OUT}.R", OUT, on)
    kinds = {"signal": pl.Int64, "pip": pl.Float64}
    return pl.read_csv(f"{OUT}.susie", separator="\t", null_values="NA", schema_overrides=kinds)


def judge(mapped: pl.DataFrame, truth: pl.DataFrame) -> dict[str, float]:
    mapped = mapped.join(truth.drop("locus"), ["trait", "rsid"], "left").with_columns(causal=pl.col("z").is_not_null())
    mapped = mapped.with_columns(is_null=~pl.col("causal").any().over("trait", "locus"))
    found = mapped.drop_nulls("signal").group_by("trait", "locus", "signal").agg(pl.col("causal", "is_null").any())
    likely = mapped.filter(pl.col("pip") >= 0.1)
    return {
        "sets": len(found),
        "share of the sets that hold a causal variant": found["causal"].mean(),
        "causal variants over the sum of pip, from pip 0.1": likely["causal"].sum() / likely["pip"].sum(),
        "share of the variants with pip over 0.9 that are causal": mapped.filter(pl.col("pip") > 0.9)["causal"].mean(),
        "sets in a locus with no effect": found["is_null"].sum()
        / mapped.filter("is_null").n_unique(["trait", "locus"]),
    }


def rows_of(on: str, found: dict[str, float], peers: dict[str, dict[str, float]]) -> Iterator[Row]:
    bounds = [(None, None), (0.92, None), (0.85, 1.15), (0.9, None), (None, 0.05)]
    for (figure, value), (low, high) in zip(found.items(), bounds, strict=True):
        yield Row(f"Fine-mapping, {on}", figure, value, low, high, {name: own[figure] for name, own in peers.items()})


def _check(on: str, study: Study, seed: int) -> Iterator[Row]:
    traits, truth = draw_traits(study, np.random.default_rng(seed))
    mapped = ours(study, traits)
    yield from rows_of(on, judge(mapped, truth), {"susieR": judge(susie(study, mapped), truth)})


def _imputed(study: Study, rng: np.random.Generator) -> Study:
    """Each dosage is the expected call, after a reading that is wrong in up to a tenth of the haplotypes."""
    rows = np.concatenate(study.loci)
    copies = study.data.copies(rows)
    frequency, doubt = copies.mean(axis=1, keepdims=True) / 2, rng.uniform(0, 0.1, (len(rows), 1))
    dosages = sum(np.where(rng.random(copies.shape) < doubt, frequency, copies > at) for at in range(2))
    with pgen_writer(str(WORK / "imputed"), study.data.samples, study.data.variants[rows]) as append:
        append(np.rint(dosages * STEPS).astype(np.int16))
    return replace(study, tested=("--pfile", WORK / "imputed"))


def _on_x(study: Study, rng: np.random.Generator) -> Study:
    """Chromosomes 6 and 8 become X, and a male keeps one allele at his heterozygous sites, the same within a locus."""
    data, everyone = study.data, np.arange(len(study.data.variants))
    copies, is_x = data.copies(everyone), np.isin(data.chromosome, (6, 8))
    drawn = (copies == 1) & (data.samples["sex"].to_numpy() == 1) & is_x[:, None]
    copies[drawn] = 2 * rng.integers(2, size=(16, N_SAMPLES), dtype=np.int8)[everyone // 1000][drawn]
    variants = data.variants.with_columns(
        chromosome=np.where(is_x, 23, data.chromosome).astype(str),
        position=pl.col("position") + 10**7 * (data.chromosome == 8),
    )
    order = np.argsort(is_x, kind="stable")
    moved = data.rewritten("loci_x", [(variants[order], pack(copies[order]))])
    return replace(study, data=moved, loci=[np.argsort(order)[rows] for rows in study.loci[4:]])


def fine_mapping() -> Iterator[Row]:
    study, rng = simulated(), np.random.default_rng(0)
    lossy = study.data.with_missing_calls("loci_lossy", np.full(N_SAMPLES, 0.03), rng)
    settings = {
        "five ancestries": study,
        "a z of 60": replace(study, lead_z=75, loci=study.loci[::4]),
        "a z of 60, and 3% missing calls": replace(
            study, lead_z=75, loci=study.loci[::4], tested=("--bfile", lossy.prefix)
        ),
        "causal alleles under 1%": replace(study, frequencies=(0.003, 0.01)),
        "20% cases": replace(study, family="disease"),
        "2% cases": replace(study, family="disease", share=0.02, z=(5, 8)),
        "times": replace(study, family="time"),
        "dosages": _imputed(study, rng),
        "X": _on_x(study, rng),
    }
    for seed, (on, own) in enumerate(settings.items()):
        yield from _check(on, own, seed)


def fine_mapping_of_relatives() -> Iterator[Row]:
    siblings = replace(simulated("loci_siblings", "--families", "siblings"), background=1.0)
    yield from _check("siblings", siblings, 20)
    yield from _check("siblings, 20% cases", replace(siblings, family="disease"), 21)
    mice = sets.mice()
    loci = [
        np.flatnonzero((mice.chromosome == one) & (mice.variants["position"] > 0).to_numpy()) for one in (2, 6, 10, 14)
    ]
    yield from _check("the mice", Study(mice, loci, z=(10, 18), background=1.0), 22)


def geuvadis() -> Genotypes:
    """From Debian's qtltools-example."""
    with tarfile.open("/usr/share/doc/qtltools/examples/examples.tar.xz") as archive:
        archive.extractall(WORK / "qtltools", filter="data")
    (vcf,) = (WORK / "qtltools").rglob("genotypes.chr22.vcf.gz")
    run("plink2", "--vcf", vcf, "--maf", 0.02, "--rm-dup", "exclude-all", "--make-bed", "--out", WORK / "geuvadis")
    return Genotypes(WORK / "geuvadis")


def fine_mapping_of_one_population() -> Iterator[Row]:
    loci = [first + np.arange(LOCUS_VARIANTS) for first in range(5000, 65_000, 10_000)]
    study = Study(geuvadis(), loci, z=(6, 10), frequencies=(0.05, 0.5), background=0, flags=("--outcome-model", "none"))
    yield from _check("GEUVADIS's genotypes", study, 30)
    study = simulated()
    study.data.samples.filter(study.ancestry[:, 0] == 1).select("fid", "iid").write_csv(
        WORK / "north", separator=" ", include_header=False
    )
    run("plink2", "--bfile", study.data.prefix, "--keep", WORK / "north", "--make-bed", "--out", WORK / "north")
    study = Study(Genotypes(WORK / "north"), study.loci, background=0, flags=("--outcome-model", "none"))
    traits, truth = draw_traits(study, np.random.default_rng(31))
    mapped = ours(study, traits)
    theirs = susie(study, mapped, "genotypes")
    both = mapped.join(theirs, ["trait", "rsid"]).select("pip", "pip_right").to_numpy()
    yield Row("Fine-mapping, one population", "correlation of pip with susieR's", np.corrcoef(both.T)[0, 1], 0.99)
    yield from rows_of("one population", judge(mapped, truth), {"susieR on the genotypes": judge(theirs, truth)})
