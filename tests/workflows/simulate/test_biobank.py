import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pgenlib
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.support import read_table, run, tool

SAMPLES, ARRAY, IMPUTED = 2001, 1400, 700
SIZES = ["--samples", SAMPLES, "--array-variants", ARRAY, "--imputed-variants", IMPUTED, "--many-traits", 12]


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    run("simulate", "biobank", *SIZES, "--threads", 2, "--out", prefix := tmp_path_factory.mktemp("biobank") / "b")
    return prefix


def dosages_of(path, count):
    dosages = np.empty((count, SAMPLES), np.float32)
    with pgenlib.PgenReader(str(path).encode(), SAMPLES) as reader:
        reader.read_dosages_range(0, count, dosages)
    return dosages


def table_of(path):
    return pl.read_csv(path, separator="\t", null_values="NA")


def test_dosages_are_mostly_rare_and_partly_in_doubt(prefix):
    dosages = dosages_of(f"{prefix}.imputed.pgen", IMPUTED)
    frequency, not_whole = dosages.mean(axis=1) / 2, (dosages != dosages.round()).mean(axis=1)
    assert_allclose(np.quantile(np.log10(frequency + 1e-9), [0.5, 0.75]), [-2.15, -1.22], atol=0.2)
    assert not_whole.sum() == pytest.approx(np.minimum(0.25, 4 * frequency).sum(), rel=0.02)
    assert table_of(f"{prefix}.imputed.pvar")["#CHROM"].n_unique() == 22


def test_sequenced_variants_are_rare_calls_with_a_few_gaps(prefix):
    calls = dosages_of(f"{prefix}.sequenced.pgen", 10 * IMPUTED)
    copies = calls.clip(0).sum(axis=1)
    expected = (5**-0.5 - np.array([20, 200]) ** -0.5) / (5**-0.5 - SAMPLES**-0.5)
    assert np.quantile(copies, 0.01) == 5 and (calls < 0).mean() == pytest.approx(0.0002, rel=0.1)
    assert_allclose([(copies < 20).mean(), (copies < 200).mean()], expected, atol=0.02)
    populations = table_of(f"{prefix}.samples")["population"].to_numpy()
    assert all(len(set(populations[row > 0])) == 1 for row in calls[copies < 40][:200])


def test_many_variants_are_notable_for_the_notable_traits(prefix, out):
    traits = ["--pheno", f"{prefix}.notable.pheno", "--pheno-name", "q1", "--no-report"]
    run("fit", "--bfile", f"{prefix}.array", *traits, "--out", out)
    run("scan", "--pfile", f"{prefix}.imputed", "--fit", f"{out}.fit", "--out", out)
    assert 0.15 < (read_table(out, "q1")["p_value"] < 0.0027).mean() < 0.3


def test_the_bgen_and_its_index_hold_the_same_variants(prefix, out):
    files = ["--bgen", f"{prefix}.imputed.bgen", "ref-last", "--sample", f"{prefix}.imputed.sample"]
    tool("plink2", *files, "--make-pgen", "--threads", 1, "--out", out)
    assert_allclose(dosages_of(f"{out}.pgen", IMPUTED), dosages_of(f"{prefix}.imputed.pgen", IMPUTED), atol=1e-4)
    assert table_of(f"{out}.pvar").equals(table_of(f"{prefix}.imputed.pvar"))
    content = Path(f"{prefix}.imputed.bgen").read_bytes()
    with closing(sqlite3.connect(f"{prefix}.imputed.bgen.bgi")) as index:
        rows = index.execute("SELECT file_start_position, size_in_bytes, rsid FROM Variant ORDER BY 1").fetchall()
    assert len(rows) == IMPUTED and all(content.startswith(name.encode(), start + 2) for start, _, name in rows)
    assert [start + size for start, size, _ in rows] == [start for start, _, _ in rows[1:]] + [len(content)]


def test_the_array_has_gaps_linkage_ancestry_and_the_listed_effects(prefix):
    calls = dosages_of(f"{prefix}.array.bed", ARRAY)
    assert (calls < 0).mean() == pytest.approx(0.01, rel=0.05)
    centred = np.nan_to_num(calls - np.mean(calls, axis=1, keepdims=True, where=calls >= 0)) * (calls >= 0)
    scaled = centred / centred.std(axis=1, keepdims=True)
    assert (scaled[1:] * scaled[:-1]).mean() > 0.2 > 0.02 > abs((scaled[50:] * scaled[:-50]).mean())

    populations = table_of(f"{prefix}.samples")["population"].to_dummies().to_numpy().astype(float)
    component = np.linalg.eigh(scaled @ scaled.T)[1][:, -1] @ scaled
    assert np.linalg.lstsq(populations, component)[1][0] < 0.2 * component @ component

    effects, names = table_of(f"{prefix}.effects"), Path(f"{prefix}.array.bim").read_text().split()[1::6]
    assert (effects["chromosome"] % 2 == 1).all()
    own = effects.filter(pl.col("trait") == 2, pl.col("rsid").is_in(names))
    score = own["beta"].to_numpy() @ centred[[names.index(name) for name in own["rsid"]]]
    trait = table_of(f"{prefix}.quantitative.pheno")["q2"].to_numpy()
    slope = np.linalg.lstsq(np.column_stack([score, populations])[~np.isnan(trait)], trait[~np.isnan(trait)])[0][0]
    assert slope == pytest.approx(1, abs=0.12)


def test_each_trait_misses_its_own_samples(prefix):
    traits, diseases, many = (
        table_of(f"{prefix}.{name}.pheno")[:, 2:] for name in ("quantitative", "diseases", "many")
    )
    assert (traits.width, diseases.width, many.width, table_of(f"{prefix}.covar").width) == (10, 10, 12, 2 + 27)
    gaps = np.isnan(traits.hstack(diseases).to_numpy()).T
    assert len(np.unique(gaps, axis=0)) == 20 and 0.02 <= gaps.mean(axis=1).min() < gaps.mean(axis=1).max() <= 0.2
    assert all(0.025 < column.mean() < 0.105 for column in diseases) and many[:, :10].equals(traits)


def test_the_threads_do_not_change_the_files(prefix, out):
    run("simulate", "biobank", *SIZES, "--threads", 1, "--out", out)
    for suffix in (".array.bed", ".sequenced.pgen", ".imputed.pgen", ".imputed.bgen", ".many.pheno"):
        assert Path(f"{out}{suffix}").read_bytes() == Path(f"{prefix}{suffix}").read_bytes()


def test_imputed_variants_may_lie_on_few_chromosomes(out):
    sizes = ["--samples", 100, "--array-variants", 400, "--imputed-variants", 200, "--many-traits", 0]
    run("simulate", "biobank", *sizes, "--imputed-chromosomes", 2, "--out", out)
    assert table_of(f"{out}.imputed.pvar")["#CHROM"].unique().to_list() == [1, 2]
