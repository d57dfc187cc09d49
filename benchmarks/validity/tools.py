"""calgwas and its peers, each giving arrays of (traits, variants) in the fileset's order."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy import optimize, stats

from benchmarks.data import WORK, Genotypes, calgwas, run

Traits = dict[str, NDArray]


@dataclass(frozen=True)
class Result:
    beta: NDArray
    error: NDArray
    p: NDArray
    frequency: NDArray

    @property
    def chi2(self) -> NDArray:
        return stats.norm.isf(self.p / 2) ** 2

    @property
    def maf(self) -> NDArray:
        return np.minimum(self.frequency, 1 - self.frequency)

    def __getitem__(self, traits: slice) -> "Result":
        return Result(self.beta[traits], self.error[traits], self.p[traits], self.frequency[traits])


def _collect(data: Genotypes, paths: list[Path], id_column: str, columns: list[pl.Expr]) -> Result:
    tables = []
    for path in paths:
        table = pl.read_csv(path, separator="\t", null_values="NA", infer_schema=False)
        aligned = data.variants.join(table, left_on="id", right_on=id_column, how="left", maintain_order="left")
        tables.append([aligned.select(column).to_series().cast(pl.Float64).to_numpy() for column in columns])
    return Result(*np.array(tables).transpose(1, 0, 2))


def ours(data: Genotypes, traits: Traits, *flags: object) -> Result:
    calgwas("fit", "--bfile", data.prefix, "--pheno", data.table("traits", traits), "--out", WORK / "ours", *flags)
    return scanned(data, traits)


def scanned(data: Genotypes, traits: Traits, *flags: object) -> Result:
    """From the last fit."""
    calgwas("scan", "--bfile", data.prefix, "--fit", WORK / "ours.fit", "--out", WORK / "ours", *flags)
    columns = [pl.col(name) for name in ("beta", "standard_error", "p_value", "effect_allele_frequency")]
    return _collect(data, [WORK / f"ours.{name}.tsv" for name in traits], "rsid", columns)


def plink_components(data: Genotypes) -> Path:
    out = WORK / f"{data.prefix.name}_pcs"
    if not Path(f"{out}.eigenvec").exists():
        founders = data.samples.select("fid", "iid", father=0, mother=0, sex="sex", trait=-9)  # it prunes on them alone
        founders.write_csv(f"{out}.fam", separator=" ", include_header=False)
        common = ["plink2", "--bfile", data.prefix, "--fam", f"{out}.fam", "--autosome", "--maf", 0.01, "--out", out]
        run(*common, "--indep-pairwise", 200, 50, 0.2)
        run(*common, "--extract", f"{out}.prune.in", "--pca", 10, *["approx"] * (len(data.samples) > 5000), "--seed", 1)
    return Path(f"{out}.eigenvec")


def plink(data: Genotypes, traits: Traits, covariates: Path | None = None, *flags: object) -> Result:
    """With ten components, unless other covariates are given."""
    out, binary = WORK / "plink", all(set(np.unique(values)) <= {1, 2} for values in traits.values())
    run(
        *(
            "plink2",
            "--bfile",
            data.prefix,
            "--pheno",
            data.table("traits", traits),
            "--no-psam-pheno",
            "--nonfounders",
            "--out",
            out,
        ),
        *(
            "--covar",
            covariates or plink_components(data),
            "--glm",
            "hide-covar",
            "omit-ref",
            "cols=+a1freq,+beta",
            *flags,
        ),
    )
    paths = [Path(f"{out}.{name}.glm.{'logistic.hybrid' if binary else 'linear'}") for name in traits]
    return _collect(data, paths, "ID", [pl.col(name) for name in ("BETA", "SE", "P", "A1_FREQ")])


def bolt(data: Genotypes, traits: Traits) -> Result:
    """The infinitesimal model, with ten components as its manual advises."""
    components = WORK / "bolt_pcs"
    components.write_text(plink_components(data).read_text().removeprefix("#"))
    for name in traits:
        run(
            *("bolt", f"--bfile={data.prefix}", f"--phenoFile={data.table('traits', traits)}", f"--phenoCol={name}"),
            *(f"--covarFile={components}", "--qCovarCol=PC{1:10}", "--lmmInfOnly", "--numThreads=2"),
            *("--LDscoresUseChip", f"--statsFile={WORK}/bolt.{name}"),
            OPENBLAS_NUM_THREADS="1",
        )
    # It prints two digits of p, so p is taken from beta and its error.
    z = (
        (pl.col("BETA").cast(pl.Float64) / pl.col("SE").cast(pl.Float64))
        .abs()
        .map_batches(lambda z: pl.Series(2 * stats.norm.sf(z.to_numpy())), pl.Float64)
    )
    columns = [pl.col("BETA"), pl.col("SE"), z, pl.col("A1FREQ")]
    return _collect(data, [WORK / f"bolt.{name}" for name in traits], "SNP", columns)


def kvik(data: Genotypes, traits: Traits) -> Result:
    """LDAK-KVIK, with ten components."""
    components = WORK / "kvik_pcs"
    components.write_text(plink_components(data).read_text().removeprefix("#"))
    for name, values in traits.items():
        study = ["--bfile", data.prefix, "--pheno", data.table("traits", {name: values}), "--covar", components]
        for step in (1, 2):
            run("ldak", f"--kvik-step{step}", WORK / f"kvik.{name}", *study, "--max-threads", 2)
    columns = [pl.col(name) for name in ("Effect", "SE", "Wald_P", "MAF")]
    return _collect(data, [WORK / f"kvik.{name}.step2.assoc" for name in traits], "Predictor", columns)


def exact_mixed_model(data: Genotypes, traits: Traits) -> Result:
    """Generalised least squares, with a kinship and a REML heritability for each chromosome left out."""
    copies = data.filled(np.arange(len(data.variants)))
    frequency, spread = copies.mean(axis=1) / 2, copies.std(axis=1)
    centred, common = copies - 2 * frequency[:, None], np.abs(frequency - 0.5) < 0.49
    scaled = centred[common] / spread[common, None]
    total, (beta, error) = scaled.T @ scaled, np.full((2, len(traits), len(copies)), np.nan)
    for chromosome in np.unique(data.chromosome):
        own, tested = scaled[data.chromosome[common] == chromosome], (data.chromosome == chromosome) & (spread > 0)
        kinship, last = (total - own.T @ own) / (len(scaled) - len(own)), None
        for row, trait in enumerate(traits.values()):
            if last is None or (last != ~np.isnan(trait)).any():
                values, vectors = np.linalg.eigh(kinship[np.ix_(last := ~np.isnan(trait), last)])
                fixed = vectors.sum(axis=0)[:, None]
                doses = centred[tested][:, last] @ vectors
            beta[row, tested], error[row, tested] = _rotated_fit(trait[last] @ vectors, doses, fixed, values)
    return Result(
        beta, error, 2 * stats.t.sf(np.abs(beta / error), copies.shape[1] - 2), np.tile(frequency, (len(traits), 1))
    )


def _rotated_fit(trait: NDArray, doses: NDArray, fixed: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    freedom = len(trait) - fixed.shape[1]

    def whitened(share: float) -> tuple[float, NDArray, NDArray, NDArray]:
        root = (share * values + 1 - share) ** -0.5
        basis, triangle = np.linalg.qr(fixed * root[:, None])
        y = trait * root - basis @ (basis.T @ (trait * root))
        return (
            freedom * np.log(y @ y) - 2 * np.log(root).sum() + 2 * np.log(np.abs(triangle.diagonal())).sum(),
            y,
            root,
            basis,
        )

    _, y, root, basis = whitened(optimize.minimize_scalar(lambda share: whitened(share)[0], bounds=(0, 0.99)).x)
    xx, xy = doses**2 @ root**2 - ((doses @ (root[:, None] * basis)) ** 2).sum(axis=1), doses @ (root * y)
    return xy / xx, np.sqrt((y @ y - xy**2 / xx) / (freedom - 1) / xx)
