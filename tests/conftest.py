import pytest
from hypothesis import HealthCheck, settings

from tests.support import assoc, make_cohort

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=30, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def cohort():
    return make_cohort(missing=0.01)


@pytest.fixture(scope="session")
def bfile(cohort, tmp_path_factory):
    return cohort.write(tmp_path_factory.mktemp("data") / "data")


@pytest.fixture(scope="session")
def expected(bfile):
    """The default run's table. Its other outputs lie beside `bfile`."""
    return assoc(bfile, bfile.with_name("default"), "--threads", 1)


@pytest.fixture(scope="session")
def fit(bfile, expected):
    return bfile.with_name("default.fit")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"
