"""The number of components, where the truth is known; and scaffolds that belong together."""

import numpy as np
import polars as pl
import pytest

import calgwas
from calgwas.gwas.ancestry.scaffolds import linked_scaffolds
from calgwas.gwas.chromosomes import group_scaffolds
from tests.support import assoc, run, tool

N, M = 900, 4000
VARIANTS = pl.DataFrame({"chromosome": (1 + np.arange(M) * 8 // M).astype(str)})


def draw(n_populations, rng, size=N):
    ancestral = rng.uniform(0.2, 0.8, (M, 1))
    return rng.beta(15 * ancestral, 15 * (1 - ancestral), (M, n_populations))[:, np.arange(size) % n_populations]


def count_components(copies, **options):
    trait = np.random.default_rng(0).standard_normal(N)
    fit = calgwas.fit(copies.astype(np.int8).T, trait, variants=VARIANTS, outcome_model="none", **options)
    return len(fit.record["fit"]["eigenvalues"])


@pytest.mark.parametrize("n_populations", [1, 2, 5, 20])
def test_there_is_a_component_for_each_population_but_one(n_populations):
    rng = np.random.default_rng(n_populations)
    assert count_components(rng.binomial(2, draw(n_populations, rng))) == n_populations - 1


def test_siblings_make_no_component():
    rng, family = np.random.default_rng(0), np.arange(N) // 3
    parents = rng.random((M, N // 3, 2, 2)) < draw(3, rng, N // 3)[..., None, None]
    copies = np.where(rng.random((M, N, 2)) < 0.5, *np.moveaxis(parents[:, family], 3, 0)).sum(axis=2)
    assert count_components(copies) == 2


def test_a_few_twins_make_no_component():
    rng = np.random.default_rng(5)
    copies = rng.binomial(2, draw(3, rng))
    copies[:, -12:] = copies[:, :12]
    assert count_components(copies) == 2


def test_an_inversion_makes_no_component_and_keeps_its_effect():
    rng = np.random.default_rng(1)
    copies = rng.binomial(2, draw(2, rng)).astype(np.int8)
    inverted = rng.binomial(2, 0.4, N)
    copies[:300] = np.where(rng.random((300, N)) < 0.4, inverted, copies[:300])
    copies[0], trait = inverted, 0.4 * inverted + rng.standard_normal(N)
    found = calgwas.assoc(copies.T, trait, variants=VARIANTS)
    assert len(found.record["fit"]["eigenvalues"]) == 1
    assert found.table["beta"][0] == pytest.approx(np.polyfit(inverted, trait, 1)[0], abs=0.02)


def test_exported_components_are_plinks(bfile, out):
    assoc(bfile, out)
    run("export", "--out", out, "--components")
    ours = pl.read_csv(f"{out}.eigenvec", separator="\t")
    tool("plink2", "--bfile", bfile, "--pca", 2, "--out", out.with_name("peer"))
    theirs = pl.read_csv(out.with_name("peer.eigenvec"), separator="\t")
    assert ours.columns == theirs.columns
    both = theirs.join(ours, ["#FID", "IID"]).select(pl.col("^PC.*$")).to_numpy()
    assert np.linalg.svd(both[:, :2].T @ both[:, 2:])[1] == pytest.approx([1, 1], abs=0.01)


def test_linked_scaffolds_share_a_group():
    """Sixty runs of five scaffolds, in no order. A run's variants copy one haplotype."""
    rng = np.random.default_rng(2)
    run_of = rng.permutation(300) // 5
    scaffold_of = np.arange(1200) // 4
    copies = np.where(
        rng.random((1200, 400)) < 0.6,
        rng.binomial(2, 0.4, (60, 400))[run_of[scaffold_of]],
        rng.binomial(2, 0.4, (1200, 400)),
    )
    groups = group_scaffolds(
        {str(name): 4 for name in range(300)}, linked_scaffolds(copies.astype(np.int8), scaffold_of)
    )
    group_of = np.array([groups.chromosomes[str(name)] for name in range(300)])
    assert groups.count > 10 and all(len(set(group_of[run_of == one])) == 1 for one in range(60))


def test_local_ancestry_does_not_pass_for_relatives():
    """Two chromosomes, of one segment each. Where one has more of an ancestry than the whole, the other has less."""
    rng, size = np.random.default_rng(3), 3000
    frequencies, share = rng.beta(1.5, 1.5, (2, 1000, 2)), rng.beta(2, 2, size)
    sources = 1 * (rng.random((2, 2, size)) < share)
    copies = np.concatenate(
        [rng.binomial(1, own[:, some]).sum(axis=1) for own, some in zip(frequencies, sources, strict=True)]
    )
    fit = calgwas.fit(
        copies.T, share + rng.standard_normal(size), variants={"chromosome": np.repeat(["1", "2"], 1000)}, pcs=1
    )
    assert fit.record["traits"]["PHENO1"]["outcome_model"] == "folds"


def test_an_inversion_that_differs_between_close_populations_stays_out_of_their_components():
    rng, size = np.random.default_rng(4), 3000
    population = rng.integers(2, size=size)
    copies = rng.binomial(2, (0.4 + rng.normal(0, 0.04, (M, 2)))[:, population]).astype(np.int8)
    inverted = rng.binomial(2, 0.35 + 0.15 * population)
    copies[:300] = np.where(rng.random((300, size)) < 0.4, inverted, copies[:300])
    copies[0], trait = inverted, 2 * population + rng.standard_normal(size)
    row = calgwas.assoc(copies.T, trait, variants=VARIANTS).table.row(0, named=True)
    assert abs(row["beta"]) < 3 * row["standard_error"]
