"""Effects and p-values among relatives, by each of the three ways to account for them."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from calgwas.gwas.relatives.dense import DenseKinship, MixedModel, Precision
from calgwas.workflows.fit.stored import load_fit
from tests.support import make_cohort, read_table, run, use_the_kinship, z_scores

TRAITS = 4


def analyse(cohort, traits, folder, *flags):
    """The log, and the table of each trait."""
    path = cohort.table(folder / "traits", **{f"t{index}": trait for index, trait in enumerate(traits)})
    output = run(
        "assoc",
        "--bfile",
        cohort.write(folder / "data"),
        "--pheno",
        path,
        "--out",
        folder / "run",
        "--no-report",
        *flags,
    )
    return output, [read_table(folder / "run", f"t{index}") for index in range(len(traits))]


@pytest.mark.parametrize(
    ("sibships", "way"), [(100, "cross-fitted"), (400, "from the kinship"), (400, "from the families")]
)
def test_nulls_hold_for_rare_alleles_of_siblings_who_share_a_home(tmp_path, monkeypatch, sibships, way):
    if way == "from the kinship":
        use_the_kinship(monkeypatch)
    rng, size = np.random.default_rng(0), 3 if sibships > 100 else 2
    family = np.r_[np.arange(sibships * size) // size, sibships + np.arange(1200 - sibships * size)]
    frequency = np.r_[rng.uniform(0.1, 0.5, 3000), np.full(1000, 0.01)][:, None, None, None]
    parents = rng.random((4000, family[-1] + 1, 2, 2)) < frequency
    parents[3000:, sibships:] = False  # the last chromosome's alleles are only in the sibships
    copies = np.where(rng.random((4000, 1200, 2)) < 0.5, *np.moveaxis(parents[:, family], 3, 0)).sum(axis=2)
    traits = 1.5 * rng.standard_normal((TRAITS, 1200))[:, family] + rng.standard_normal((TRAITS, 1200))
    output, tables = analyse(make_cohort(1200, 4000).with_copies(copies), traits, tmp_path)
    z = np.array([z_scores(table) for table in tables])
    assert way in output and 0.95 < np.mean(z[:, :3000] ** 2) < 1.05 and 0.85 < np.nanmean(z[:, 3000:] ** 2) < 1.15


@pytest.mark.parametrize("directions", [None, 60])
def test_an_allele_that_runs_in_families_of_inbred_lines_keeps_its_effect(tmp_path, monkeypatch, directions):
    use_the_kinship(monkeypatch, directions)
    rng, family = np.random.default_rng(2), np.arange(720) // 24
    lines = 2 * (rng.random((2, 1200, 720)) < rng.uniform(0.2, 0.5, (1200, 1)))
    copies = np.where(rng.random((1200, 720)) < 0.85, lines[0][:, family], lines[1])
    copies[:40] = np.where(rng.random((40, 720)) < 0.97, lines[0][:40, family], lines[1][:40])  # nearly whole families
    copies[40:300] = rng.permuted(copies[40:300], axis=1)  # scattered across them
    genetic = rng.standard_normal((TRAITS, 900)) @ copies[300:]
    traits = genetic / genetic.std(axis=1, keepdims=True) + rng.normal(0, 0.6, (TRAITS, 720)) + 0.5 * copies[0]
    output, tables = analyse(make_cohort(720, 1200).with_copies(copies), traits, tmp_path)
    beta, error = np.mean([table.select("beta", "standard_error").row(0) for table in tables], axis=0)
    assert "from the kinship" in output and abs(beta - 0.5) < 1.5 * error < 0.3
    z = np.array([z_scores(table) for table in tables])
    assert 0.7 < np.nanmean(z[:, 1:40] ** 2) < 1.4 and 0.85 < np.mean(z[:, 40:300] ** 2) < 1.15


@pytest.mark.parametrize("way", ["from the families", "from the kinship"])
def test_twins_of_each_ancestry_get_their_own_variance_and_effect(tmp_path, monkeypatch, way):
    """Five variants in six vary only in one population, which so has the larger kinship. The rest are the other's."""
    if way == "from the kinship":  # by its leading directions, which hold few of the pairs
        use_the_kinship(monkeypatch, 30)
    rng, person = np.random.default_rng(3), np.r_[np.arange(1200) // 2, 600 + np.arange(400)]
    of_diverse = np.arange(3000) % 6 > 0
    frequency = (of_diverse[:, None] == (person % 3 == 0)) * rng.uniform(0.2, 0.5, (3000, 1))
    copies = (rng.random((2, 3000, 1000))[..., person] < frequency).sum(axis=0)
    traits = 1.3 * rng.standard_normal((TRAITS, 1000))[:, person] + rng.standard_normal((TRAITS, 1600))
    traits += 0.6 * (copies[0] + copies[1])
    output, tables = analyse(make_cohort(1600, 3000).with_copies(copies), traits, tmp_path)
    z, beta = np.array([z_scores(table) for table in tables]), np.mean([table["beta"][:2] for table in tables], axis=0)
    assert way in output and beta == pytest.approx(0.6, abs=0.15)
    assert [np.mean(z[:, 2:][:, own[2:]] ** 2) for own in (of_diverse, ~of_diverse)] == pytest.approx([1, 1], abs=0.08)


@pytest.mark.parametrize("way", ["from the families", "from the kinship"])
def test_a_ridge_gives_a_diseases_odds_ratio(tmp_path, monkeypatch, way):
    if way == "from the kinship":
        use_the_kinship(monkeypatch)
    rng, family = np.random.default_rng(5), np.arange(1200) // 3
    parents = rng.random((2000, 400, 2, 2)) < rng.uniform(0.3, 0.5, (2000, 1, 1, 1))
    copies = np.where(rng.random((2000, 1200, 2)) < 0.5, *np.moveaxis(parents[:, family], 3, 0)).sum(axis=2)
    ill = 0.6 * copies[0] - 2 + rng.logistic(size=(TRAITS, 1200)) > 0
    output, tables = analyse(make_cohort(1200, 2000).with_copies(copies), 1 + ill, tmp_path, "--outcome-model", "ridge")
    assert way in output and np.mean([table["beta"][0] for table in tables]) == pytest.approx(0.6, abs=0.12)
    assert np.mean([z_scores(table)[1:] ** 2 for table in tables]) == pytest.approx(1, abs=0.06)


def test_dense_relatives_nulls_hold_if_one_population_is_noisier_and_has_a_mean_of_its_own(tmp_path, monkeypatch):
    use_the_kinship(monkeypatch)
    rng, family = np.random.default_rng(6), np.arange(600) // 3
    population = family % 8
    frequency = rng.beta(0.6, 2, (2000, 8)).clip(0.01, 0.99)[:, np.arange(200) % 8, None, None]
    parents = rng.random((2000, 200, 2, 2)) < frequency
    copies = np.where(rng.random((2000, 600, 2)) < 0.5, *np.moveaxis(parents[:, family], 3, 0)).sum(axis=2)
    own = population == np.arange(TRAITS)[:, None]
    traits = (
        2 * own + (1 + 2 * own) * rng.standard_normal((TRAITS, 600)) + rng.standard_normal((TRAITS, 200))[:, family]
    )
    output, tables = analyse(make_cohort(600, 2000).with_copies(copies), traits, tmp_path)
    p = np.array([table["p_value"].to_numpy() for table in tables])
    assert "from the kinship" in output and np.mean(p < 0.01) < 0.013 and 0.07 < np.mean(p < 0.1) < 0.115


@pytest.mark.parametrize("n_directions", [0, 12])
def test_precision_is_the_inverse_covariance_off_the_fixed_effects(n_directions):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.standard_normal((50, 12)))[0].T
    factors = rng.standard_normal((12, 20))
    inner = factors @ factors.T + 0.4 * np.eye(12)
    kinship = directions.T @ (inner - 0.4 * np.eye(12)) @ directions + 0.4 * np.eye(50)
    stored = inner if n_directions else kinship
    dense = DenseKinship(
        directions[:n_directions].astype(np.float32), [stored[np.tril_indices(len(stored))]], np.array([0.4])
    )
    model = MixedModel(np.arange(50) % 5 > 0, rng.uniform(0.5, 2, 40).astype(np.float32), 0.7, 0.3)
    fixed, own = rng.standard_normal((3, 40)), kinship[np.ix_(model.measured, model.measured)]
    inverse = np.linalg.inv(0.7 * own * np.outer(model.root, model.root) + 0.3 * np.eye(40))
    expected = inverse - inverse @ fixed.T @ np.linalg.solve(fixed @ inverse @ fixed.T, fixed @ inverse)
    found = Precision(dense, 0, model, fixed)
    assert_allclose(found.times(np.eye(40, dtype=np.float32)), expected, atol=1e-4)
    assert_allclose(found.diagonal(), expected.diagonal(), atol=1e-4)


def test_a_ridges_weights_are_those_of_a_plain_ridge_regression(tmp_path, monkeypatch):
    use_the_kinship(monkeypatch)
    cohort, rng = make_cohort(500, 600, seed=4), np.random.default_rng(4)
    trait = rng.normal(0, 0.06, 600) @ cohort.copies + rng.standard_normal(500)
    analyse(cohort, [trait], tmp_path)
    run("export", "--out", tmp_path / "run", "--scores")
    table = pl.read_csv(tmp_path / "run.t0.scores.tsv", separator="\t")
    model, copies = (
        load_fit(tmp_path / "run.fit").fit.outcomes[0],
        cohort.copies[[int(one[2:]) for one in table["rsid"]]],
    )
    ridge = Ridge(model.noise / model.genetic * len(copies)).fit((copies / copies.std(axis=1, keepdims=True)).T, trait)
    assert_allclose(table["weight"], ridge.coef_ / copies.std(axis=1), atol=0.02 * table["weight"].abs().max())
