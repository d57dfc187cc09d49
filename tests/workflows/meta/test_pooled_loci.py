import numpy as np
import pytest
from numpy.testing import assert_allclose

import calgwas
from tests.support import refusal, run
from tests.workflows.finemap.loci import RANGES, causal_by_set, make_loci, mapped_table, write_traits


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A cohort whole, and each of its populations. The last counts the other allele."""
    loci, folder = make_loci(), tmp_path_factory.mktemp("loci")
    traits = ["--pheno", write_traits(loci, folder / "traits"), "--pheno-name", "height", "ill"]
    turned = loci.with_copies(np.where(loci.copies < 0, -1, 2 - loci.copies))
    loci.write(folder / "whole")
    for index in range(3):
        cohort, alleles = (turned, ("G", "A")) if index == 2 else (loci, ("A", "G"))
        cohort.write(folder / f"part{index}", samples=loci.population == index, alleles=alleles)
    for name in ("whole", "part0", "part1", "part2"):
        run("fit", "--bfile", folder / name, *traits, "--out", folder / name)
        store(folder / name, folder / name, "--range", *RANGES)
    return folder


def store(prefix, out, *flags):
    run("finemap", "--bfile", prefix, "--fit", f"{prefix}.fit", *flags, "--write-covariance", "--out", out)
    return f"{out}.height.finemap.cov"


@pytest.mark.parametrize("trait", ["height", "ill"])
def test_populations_pool_to_what_they_give_together(folder, out, trait):
    results = calgwas.meta(folder / f"part{{0:2}}.{trait}.finemap.cov", out=out)
    pooled, whole = mapped_table(out, "meta"), mapped_table(folder / "whole", trait)
    assert pooled.columns == whole.columns and pooled[:, :5].equals(whole[:, :5]) and causal_by_set(pooled) == [1, 1, 1]
    assert_allclose(pooled["effect_allele_frequency"], whole["effect_allele_frequency"], 1e-4)
    has_effects = whole["locus"] != RANGES[1]  # with none, chance decides whether faint effects are spread evenly
    assert_allclose(pooled.filter(has_effects)["pip"], whole.filter(has_effects)["pip"], atol=0.1)
    both = results.signals.join(mapped_table(folder / "whole", trait, "signals"), "rsid")
    for column in ("beta", "standard_error", "variance_explained"):
        assert len(both) >= 2 and both[column].to_list() == pytest.approx(both[f"{column}_right"].to_list(), 0.2)


def test_a_strong_variant_that_one_cohort_lacks_is_left_out_and_named(folder, out):
    out.with_name("lacks").write_text("rs20\nrs90\n")
    fewer = store(
        folder / "part0",
        out.with_name("fewer"),
        "--range",
        "1:1-2500000",
        RANGES[1],
        "--exclude",
        out.with_name("lacks"),
    )
    printed = run("meta", fewer, folder / "part{1:2}.height.finemap.cov", "--signals", 4, "--out", out)
    table = mapped_table(out, "meta")
    assert (
        len(table) == 160 - 2 - 10
        and not {"rs20", "rs90", "rs55"} & set(table["rsid"])
        and table.columns[-2] == "lbf_4"
    )
    assert "such as 'rs20', with a z of" in printed and "lacks 1 of the 3 loci" in printed
    assert "--aaf-file is for a .genes.cov" in refusal("meta", fewer, "--aaf-file", fewer, "--out", out)


def test_two_loci_of_one_cohort_are_not_taken_for_unlinked(folder, out):
    cut = store(folder / "part0", out.with_name("cut"), "--range", "1:1-2000000", "1:2000001-3000000")
    assert "Each stretch that all cover" in run("meta", cut, folder / "part1.height.finemap.cov", "--out", out)
    assert mapped_table(out, "meta")["locus"].unique(maintain_order=True)[:2].to_list() == [
        "1:50000-2000000",
        "1:2050000-3000000",
    ]


def test_an_allele_that_a_cohort_cannot_name_still_matches(folder, out):
    copies = (loci := make_loci()).copies.copy()
    copies[20] = 0
    bim = loci.with_copies(copies).write(out, samples=loci.population == 0).with_suffix(".bim")
    bim.write_text(bim.read_text().replace("\t1050000\tA", "\t1050000\t0"))
    run(
        "finemap",
        "--bfile",
        out,
        "--fit",
        folder / "part0.fit",
        "--range",
        RANGES[0],
        "--write-covariance",
        "--out",
        out,
    )
    run("meta", f"{out}.height.finemap.cov", folder / "part1.height.finemap.cov", "--out", out)
    assert mapped_table(out, "meta").row(20, named=True)["effect_allele"] == "A"
