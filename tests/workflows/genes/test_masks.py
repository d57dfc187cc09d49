"""What falls in a mask and a bin, what does not, and what a condition takes out."""

import json

import numpy as np
import polars as pl

from tests.support import refusal, run
from tests.workflows.genes.exome import PER_GENE, gene_table
from tests.workflows.genes.test_gene_runs import BINS, text_of, with_file


def test_a_category_in_another_letter_case_joins_its_mask(exome, whole, tmp_path, out):
    flags = with_file(exome, tmp_path, "anno-file", lambda text: text.replace("LoF", "lof", 100))
    assert "'lof', read as" in run("genes", *flags, *BINS, "--out", out) and text_of(out) == text_of(whole)


def test_two_categories_are_refused_unless_their_masks_are_the_same(exome, whole, tmp_path, out):
    first = int(np.argmax(exome.categories == "synonymous"))

    def adding(category):
        return with_file(
            exome, tmp_path, "anno-file", lambda text: f"{text}rs{first}\tG{first // PER_GENE}\t{category}\n"
        )

    assert f"'rs{first}' of 'G{first // PER_GENE}' is 'LoF' and 'synonymous'" in refusal(
        "genes", *adding("LoF"), "--out", out
    )
    run("genes", *adding("intron"), *BINS, "--out", out)
    assert text_of(out) == text_of(whole)


def test_what_falls_in_no_mask_or_bin_is_counted(exome, tmp_path, out):
    flags = with_file(exome, tmp_path, "set-list", lambda text: text.replace("rs20,", "").replace("rs21,", ""))
    printed = run("genes", *flags, "--aaf-bins", 0.1, "--out", out)
    listed, in_a_mask = ~np.isin(np.arange(len(exome.categories)), (20, 21)), exome.categories != "synonymous"
    assert f"{(listed & ~in_a_mask).sum()} 'synonymous'" in printed
    assert f"lacks {np.isin(exome.categories[~listed], ('LoF', 'missense')).sum()} variants that" in printed
    flipped = listed & in_a_mask & (exome.cohort.copies.mean(axis=1) > 1)
    flipped &= np.isin(exome.cohort.copies, (0, 1)).any(axis=1)
    counts = json.loads(out.with_suffix(".genes.json").read_text())["unbinned"]
    assert counts["other_allele_rare"] == flipped.sum() > 0 and "effect allele is the common one" in printed


def test_a_condition_takes_away_the_signal_that_a_gene_only_tags(exome, tmp_path, out):
    """rs0 is causal. It lies in no region, and the region's one variant is a noisy copy of it."""
    rng, copies = np.random.default_rng(1), exome.cohort.copies[:30].copy()
    copies[0] = rng.binomial(2, 0.05, copies.shape[1])
    copies[1] = np.where(rng.random(copies.shape[1]) < 0.7, copies[0], 0)
    data = exome.cohort.with_copies(copies).write(tmp_path / "data")
    traits = exome.cohort.table(tmp_path / "traits", height=copies[0] + rng.standard_normal(copies.shape[1]))
    run("fit", "--bfile", exome.folder / "array", "--pheno", traits, "--out", out)
    (regions := tmp_path / "regions").write_text("1 99999 100000 TAG\n1 0 50000 OWN\n1 149999 150000 OWN\n")
    flags = ["--bfile", data, "--fit", f"{out}.fit", "--out", out]
    found = []
    for given in ([], ["--condition", "rs0"]):
        run("genes", *flags, "--regions", regions, "--aaf-bins", "all", *given)
        found.append(gene_table(out).filter(aaf_bin=1).rows_by_key("gene", named=True, unique=True))
    assert found[0]["TAG"]["p_value"] < 1e-20 and found[1]["TAG"]["p_value"] > 0.01
    assert found[0]["OWN"]["n_variants"] - found[1]["OWN"]["n_variants"] == 1
    run("scan", *flags, "--condition", "rs0")
    single = pl.read_csv(f"{out}.height.tsv", separator="\t", null_values="NA").row(1, named=True)
    assert abs(found[1]["TAG"]["beta"] - single["beta"]) < 0.01 * single["standard_error"]
