"""A slice of benchmarks/studies: small studies drawn at random, each held against the plain method."""

import pytest

from benchmarks.studies.plan import draw_plan
from benchmarks.studies.verdict import judge


@pytest.mark.parametrize("seed", range(10))
def test_a_random_study_is_no_worse_than_with_the_plain_method(seed):
    plan = draw_plan(seed, most_samples=2000)
    assert not [str(figure) for figure in judge(plan, threads=1) if not figure.holds], str(plan)
