"""What is matched, what is warned of, and what stops the run."""

import gzip

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from calgwas.io.bgzf import bgzf_writer
from tests.support import refusal
from tests.workflows.meta.tables import fixed_effects, flipped, make_results, pool, pool_results, swapped, write

IS_PALINDROME = pl.int_range(300) % 5 == 0


@pytest.fixture
def cohorts():
    return [make_results(seed) for seed in range(3)]


def at_one_place(*rows):
    alleles = pl.DataFrame(rows, ["effect", "other", "beta"], orient="row")
    return make_results(0, 1).drop(alleles.columns).join(alleles, how="cross").with_columns(frequency=0.5, error=0.1)


def test_variants_of_one_place_stay_apart(out):
    first = at_one_place(("A", "G", 1.0), ("C", "G", 2.0), ("AT", "A", 3.0), ("A", "AT", 4.0), ("GCC", "G", 5.0))
    second = at_one_place(("G", "C", -2.0), ("T", "G", 6.0), ("A", "AT", 4.0), ("G", "GCC", -5.0), ("T", "G", 7.0))
    table, printed = pool_results(out, first, second)
    assert table.select("effect_allele", "beta", "direction").rows() == [
        *[("A", 1, "+?"), ("C", 2, "++"), ("AT", 3, "+?"), ("A", 4, "++"), ("GCC", 5, "++"), ("T", 6, "?+")]
    ]
    assert "1 row with the position and alleles of an earlier one" in printed


@pytest.mark.parametrize("odd", [0, 2])
def test_a_file_on_the_other_strand_loses_the_variants_that_cannot_be_told(cohorts, out, odd):
    table, printed = pool_results(out, *(flipped(one) if at == odd else one for at, one in enumerate(cohorts)))
    others = [one for at, one in enumerate(cohorts) if at != odd]
    assert_allclose(
        table["beta"], np.where(np.arange(300) % 5, fixed_effects(*cohorts)[0], fixed_effects(*others)[0]), 1e-4, 1e-7
    )
    assert f"cohort{odd} has 240 variants on the other strand" in printed and "60 could not be told" in printed
    assert table["effect_allele"].equals(cohorts[1]["effect"], check_names=False) and printed.count("Warning") == 1


def test_frequencies_never_decide_a_strand_but_are_warned_of(cohorts, out):
    table, printed = pool_results(out, *cohorts[:2], flipped(cohorts[2], IS_PALINDROME))
    as_written = cohorts[2].with_columns(beta=pl.col("beta") * (1 - 2 * IS_PALINDROME))
    assert_allclose(table["beta"], fixed_effects(*cohorts[:2], as_written)[0], 1e-4, 1e-7)
    assert "cohort2 has" in printed and "A/T or C/G variants whose frequencies differ" in printed
    mislabelled = cohorts[1].rename({"effect": "other", "other": "effect"})
    assert "wrong way round" in pool_results(out, cohorts[0], mislabelled)[1]


def test_distant_ancestries_bring_no_warning(out):
    rng, first = np.random.default_rng(0), make_results(0, 3000)
    drifted = rng.beta(*(5 * np.array([first["frequency"], 1 - first["frequency"]]))).clip(0.01, 0.99)
    second = make_results(1, 3000).with_columns(frequency=drifted)
    assert np.mean(np.abs(drifted - first["frequency"].to_numpy()) > 0.3) > 0.05
    assert "frequencies" not in pool_results(out, first, second)[1]


@pytest.mark.parametrize("ids", [pl.col("id"), pl.format("{}:{}", "chromosome", "position")])
def test_another_build_stops_the_run(cohorts, out, ids):
    moved = cohorts[2].with_columns(position=pl.col("position") + 12_345 * (pl.int_range(300) > 5))
    files = [write(one.with_columns(id=ids), out.with_name(f"c{at}")) for at, one in enumerate([*cohorts[:2], moved])]
    assert "different genome builds" in refusal("meta", *files, "--out", out)
    assert [path.name for path in out.parent.glob("*run*")] == ["run.log"]
    assert len(pool(out, *files, "--same-build")[0]) == 594


def test_a_rare_insertion_is_not_a_rare_deletion(out):
    rare = (
        at_one_place(one, ("A", "G", 1.0)).with_columns(frequency=0.01) for one in [("AT", "A", 1.0), ("A", "AT", 1.0)]
    )
    assert pool_results(out, *rare)[0]["direction"].to_list() == ["+?", "++", "?+"]


def test_plinks_sites_of_several_alleles_and_its_interactions(out):
    header, path = "#CHROM POS ID REF ALT A1 TEST OBS_CT BETA SE T_STAT P", out.with_name("glm")
    rows = [
        f"1 {at} . A C,T {allele} ADD 900 0.1 0.1 1 0.317" for at, allele in ((5, "C"), (5, "T"), (9, "A"), (9, "T"))
    ]
    path.write_text("\n".join([header, *rows]))
    table, printed = pool(out, path)
    assert table[:, 1:4].rows() == [(5, "C", "A"), (5, "T", "A")] and "loses 2 rows at sites of several" in printed
    path.write_text("\n".join([header, rows[0], rows[0].replace("ADD", "ADDxage")]))
    assert "has the term ADDxage" in refusal("meta", path, "--out", out)


def test_few_shared_variants_with_the_same_ids_are_one_build(out):
    assert len(pool_results(out, make_results(0, 2000)[:1030], make_results(1, 2000)[1000:])[0]) == 2000


def test_kinds_of_trait_and_units(cohorts, out):
    ill = write(make_results(1, share_of_cases=0.2), out.with_name("ill"), "plink", ratios=True)
    for program in ("plink", "saige", "bolt"):
        assert "different kinds of trait" in refusal(
            "meta", ill, write(cohorts[0], out.with_name(program), program), "--out", out
        )
    assert "Is its trait quantitative?" in pool(out, ill, write(cohorts[0], out.with_name("plain"), "regenie"))[1]
    odds = write(make_results(1, share_of_cases=0.2), out.with_name("odds"), "regenie")
    assert "may be log odds ratios" in pool(out, odds, out.with_name("bolt"))[1]
    in_inches = cohorts[1].with_columns(pl.col("beta", "error") * 2.54)
    assert "2.5 times those of" in pool_results(out, cohorts[0], in_inches)[1]


def test_doubtful_tables_are_warned_of(cohorts, out):
    assert "--pfilter" in pool_results(out, cohorts[0], cohorts[1].filter(pl.col("score") > 0.5))[1]
    assert "Is a ratio in the column" in pool_results(out, cohorts[0], cohorts[1].with_columns(pl.col("beta").exp()))[1]
    assert "the same content" in pool_results(out, cohorts[0], cohorts[0])[1]
    unplaced = swapped(cohorts[1]).with_columns(position=pl.col("position") * ~IS_PALINDROME)
    assert "60 variants with no position" in pool_results(out, cohorts[0], unplaced)[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-60], "line 301: it does not have the header's 13 columns"),
        (lambda text: text.replace(b" 4000 ", b" 4,000 "), "line 2: N is '4,000', which is not a number"),
        (lambda text: text.replace(b" ADD ", b" DOM "), "has rows of the test DOM, and none of ADD"),
        (lambda text: text.replace(b"BETA", b"B"), "has no column of effects"),
        (lambda text: text.replace(b"GENPOS", b"WHERE"), "does not have the header of a table"),
        (lambda text: text.replace(b" 0.", b" 10.", 1), "which cannot be a frequency"),
        (lambda text: text.partition(b"\n")[0], "has no row"),
        (lambda text: b"", "does not have the header"),
        (lambda text: gzip.compress(text)[:-99], "cut or damaged gzip"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(cohorts, out, change, message):
    good, bad = (write(one, out.with_name(f"c{at}"), "regenie") for at, one in enumerate(cohorts[:2]))
    bad.write_bytes(change(bad.read_bytes()))
    assert message in refusal("meta", good, bad, "--out", out)


def test_requests_that_would_mislead_or_lose_a_file(cohorts, out, fit):
    first, second = (
        write(one, out.with_name(f"run.{name}.tsv")) for one, name in zip(cohorts, ("meta", "b"), strict=False)
    )
    assert "would destroy the input" in refusal("meta", first, second, "--out", out)
    assert "given twice" in refusal("meta", second, second, "--out", out)
    assert "--signals is for a .finemap.cov" in refusal("meta", second, "--signals", 3, "--out", out)
    assert "no file has the column 'trait'" in refusal("meta", second, "--pheno-name", "y", "--out", out)
    assert "whose files this would replace" in refusal(
        "meta", fit.with_suffix(".PHENO1.tsv"), "--out", fit.with_suffix("")
    )
    with bgzf_writer(packed := out.with_name("cut.gz")) as append:
        append(second.read_bytes())
    packed.write_bytes(packed.read_bytes()[:-28])
    assert "cut short" in refusal("meta", packed, "--out", out)


def test_other_species_chromosomes(cohorts, out):
    files = [
        write(one.with_columns(pl.col("chromosome").replace({"2": "25"})), out.with_name(f"c{at}"))
        for at, one in enumerate(cohorts)
    ]
    assert "--chr-set" in refusal("meta", *files, "--out", out)
    assert pool(out, *files, "--cow")[0]["chromosome"].unique(maintain_order=True).to_list() == [*map(str, (1, 23, 25))]
