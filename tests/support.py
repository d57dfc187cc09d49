"""Small cohorts with a known truth, and running the command line on them."""

import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from calgwas.cli.main import main
from calgwas.gwas.null import choose
from calgwas.gwas.relatives import dense

COMMAND = [sys.executable, "-m", "calgwas"]


@dataclass(frozen=True)
class Cohort:
    copies: np.ndarray  # (variants, samples) of A1, or -1
    chromosomes: list
    population: np.ndarray
    sex: np.ndarray
    effects: np.ndarray
    trait: np.ndarray

    @property
    def ids(self):
        return [f"s{index}" for index in range(self.copies.shape[1])]

    def with_copies(self, copies):
        return replace(self, copies=np.asarray(copies, np.int8))

    def write(self, prefix, variants=slice(None), samples=slice(None), alleles=("A", "G")):
        """A fileset, written without our own code."""
        rows, columns = np.arange(len(self.copies))[variants], np.arange(len(self.ids))[samples]
        codes = np.array([3, 2, 0, 1], np.uint8)[self.copies[rows][:, columns]]
        codes = np.pad(codes, ((0, 0), (0, -len(columns) % 4))).reshape(len(rows), -1, 4)
        Path(f"{prefix}.bed").write_bytes(
            b"\x6c\x1b\x01" + (codes << np.uint8([0, 2, 4, 6])).sum(2, np.uint8).tobytes()
        )
        lines = [f"{self.chromosomes[j]}\trs{j}\t0\t{50_000 * (j + 1)}\t{alleles[0]}\t{alleles[1]}\n" for j in rows]
        Path(f"{prefix}.bim").write_text("".join(lines))
        lines = [f"f{i} s{i} 0 0 {self.sex[i]} {self.trait[i]:.6f}\n" for i in columns]
        Path(f"{prefix}.fam").write_text("".join(lines))
        return prefix

    def table(self, path, **columns):
        ids = {"FID": [f"f{index}" for index in range(len(self.ids))], "IID": self.ids}
        pl.DataFrame(ids | columns, nan_to_null=True).write_csv(path, separator="\t", null_value="NA")
        return path


def make_cohort(n_samples=603, n_variants=800, seed=0, missing=0.0):
    """Three populations that differ in the trait's mean. Four variants of chromosome 1 are causal."""
    rng = np.random.default_rng(seed)
    population = rng.integers(3, size=n_samples)
    ancestral = rng.uniform(0.1, 0.9, (n_variants, 1))
    frequency = rng.beta(9 * ancestral, 9 * (1 - ancestral), (n_variants, 3))
    causal = np.arange(4) * (n_variants // 20)
    frequency[causal] = rng.uniform(0.3, 0.7, (4, 3))
    copies = rng.binomial(2, frequency[:, population]).astype(np.int8)
    effects = np.zeros(n_variants)
    effects[causal] = [0.6, -0.6, 0.5, -0.5]
    trait = effects @ copies + 1.5 * population + rng.standard_normal(n_samples)
    copies[rng.random(copies.shape) < missing] = -1
    chromosomes = [str(1 + 4 * variant // n_variants) for variant in range(n_variants)]
    return Cohort(copies, chromosomes, population, rng.integers(1, 3, n_samples), effects, trait)


def linked_copies(rng, n_variants, population):
    """Linkage fades within some twenty variants, and the populations' frequencies differ."""
    latent = rng.standard_normal((n_variants, 2, len(population)))
    for at in range(1, n_variants):
        latent[at] = 0.96 * latent[at - 1] + 0.28 * latent[at]
    bounds = rng.normal(0.4, 0.2, (n_variants, 1)) + rng.normal(0, 0.3, (n_variants, population.max() + 1))
    return (latent > bounds[:, None, population]).sum(axis=1, dtype=np.int8)


def least_squares(cohort, trait, doses=None, covariates=()):
    """Effects and their errors, given the true populations."""
    found = []
    for copies, dose in zip(cohort.copies, cohort.copies if doses is None else doses, strict=True):
        rows = (copies >= 0) & ~np.isnan(trait)
        design = np.column_stack([dose, np.eye(3)[cohort.population], *covariates])[rows]
        inverse = np.linalg.pinv(design.T @ design)
        slopes = inverse @ design.T @ trait[rows]
        found.append((slopes[0], np.sqrt(inverse[0, 0]) * (trait[rows] - design @ slopes).std()))
    return np.array(found).T


def run(*arguments, status=0):
    """Run a command in this process, and return all that it printed. A traceback fails the test."""
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def refusal(*arguments):
    return run(*arguments, status=1)


def use_the_kinship(monkeypatch, leading_directions=None):
    """Make any cohort count as dense, so that a small one takes that way. It may keep only some directions."""
    monkeypatch.setattr(choose, "MANY_RELATIVES", -10)
    if leading_directions:
        monkeypatch.setattr(dense, "MOST_SAMPLES_WHOLE", 0)
        monkeypatch.setattr(dense, "LEADING_DIRECTIONS", leading_directions)


def read_table(out, trait="PHENO1"):
    text = {"chromosome": pl.String, "rsid": pl.String}
    return pl.read_csv(
        f"{out}.{trait}.tsv", separator="\t", null_values="NA", schema_overrides=text, infer_schema_length=None
    )


def assoc(prefix, out, *flags, trait="PHENO1", source="--bfile"):
    run("assoc", source, prefix, "--out", out, "--no-report", *flags)
    return read_table(out, trait)


def z_scores(table):
    return (table["beta"] / table["standard_error"]).to_numpy()


def assert_same_table(found, expected, tolerance=1e-3):
    """Within a share of a standard error."""
    exact = ["rsid", "effect_allele", "other_allele", "base_pair_location", "n", "status"]
    assert found.select(exact).equals(expected.select(exact))
    for column in ("beta", "standard_error"):
        assert_allclose(
            *((table[column] / expected["standard_error"]).to_numpy() for table in (found, expected)), 0, tolerance
        )


def tool(name, *arguments):
    """Run a peer, or skip the test where it is not installed."""
    if shutil.which(name) is None:
        pytest.skip(f"{name} is not installed")
    done = subprocess.run([name, *map(str, arguments)], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
