"""How traits and covariates are read for the samples of a run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from calgwas.errors import CalgwasError
from calgwas.io.genotypes.plink.files import open_plink
from calgwas.workflows.inputs.columns import MOST_COVARIATES, MOST_TRAITS
from calgwas.workflows.inputs.study import Skipped, load_study
from calgwas.workflows.options import TraitOptions
from calgwas.workflows.runtime.journal import Journal, Listener

ROWS = np.arange(603)


@pytest.fixture
def study(cohort, bfile, tmp_path):
    """Of the first 500 samples. It comes with its warnings."""

    def load(traits=None, covariates=None, footer="", **options):
        for name, columns in (("pheno", traits), ("covar", covariates)):
            if columns:
                path = cohort.table(tmp_path / name, **columns)
                path.write_text(path.read_text() + footer)
                options[name] = str(path)
        journal = Journal(Listener())
        return load_study(
            open_plink(str(bfile)), ROWS < 500, TraitOptions(**options), Skipped(), journal
        ), journal.warnings

    return load


def test_a_subset_with_no_case_does_not_make_cases_of_controls(study):
    with pytest.raises(CalgwasError, match="250 samples are controls"):
        study({"ill": np.where(ROWS < 500, ROWS % 2, 2)})


def test_a_subset_does_not_make_a_disease_of_a_count(study):
    found, warnings = study({"children": np.where(ROWS < 500, ROWS % 3, 4)})
    assert not found.traits[0].binary and "line 502" in warnings[0]
    assert_array_equal(found.traits[0].values, ROWS[:500] % 3)


def test_a_row_of_totals_does_not_change_a_coding(study):
    assert study({"ill": ROWS % 2}, footer="all\tTotal\t301\n")[0].traits[0].binary


def test_a_subset_does_not_make_a_number_of_a_category(study):
    sites = [str(row % 3) if row < 150 else "NA" if row < 500 else "other" for row in ROWS]
    sites[:100] = ["NA"] * 100
    assert study(covariates={"site": sites})[0].covariate_names == ["site=1", "site=2"]


def test_missing_codes_are_missing_in_traits_and_covariates(study):
    ill, age = np.select([ROWS < 5, ROWS < 9], [-1.0, -3.0], ROWS % 2), ["refused", *map(str, ROWS[:0:-1])]
    age[20] = "Refused"
    found, warnings = study({"ill": ill}, {"age": age}, missing_code=("-1", "-3", "refused"))
    assert found.traits[0].binary and found.analysed.sum() == 490 and not warnings


def test_names_that_plink_or_polars_give_a_meaning_are_traits(cohort, study):
    names = ["^a.*$", "*", "PAT", "SID", "line", "text", "0"]
    assert [trait.name for trait in study(dict.fromkeys(names, cohort.trait))[0].traits] == names


def test_too_many_traits_or_covariates_are_refused(study, tmp_path):
    (wide := tmp_path / "wide").write_text(f"IID {' '.join(f'c{at}' for at in range(MOST_TRAITS + 1))}\ns0 1\n")
    with pytest.raises(CalgwasError, match=f"limit is {MOST_TRAITS:,}"):
        study(pheno=str(wide))
    with pytest.raises(CalgwasError, match="limit is 500, the number of samples"):
        study(covar=str(wide))
    with pytest.raises(CalgwasError, match=f"limit is {MOST_COVARIATES:,}"):
        study(covariates={f"site{at}": [f"s{row % 240}" for row in ROWS] for at in range(9)})


def test_many_covariates_lose_only_the_collinear(study):
    values = np.random.default_rng(0).standard_normal((80, 603))
    values[40], values[70] = values[3] - values[39], values[69] + 2 * values[65]
    found, _ = study(covariates={f"c{at}": row for at, row in enumerate(values)}, covar_name=("c{0:79}",))
    kept = np.delete(values, [40, 70], axis=0)[:, :500]
    assert_allclose(found.covariates, (kept - kept.mean(axis=1)[:, None]) / kept.std(axis=1)[:, None], atol=1e-9)
