from dataclasses import replace

import numpy as np
import pytest

from calgwas.gwas.null.choose import Choice
from tests.support import make_cohort, use_the_kinship

WAYS = {"cross-fitted": 1, "from the kinship": 3, "from the families": 3}  # and the size of a sibship


@pytest.fixture(params=WAYS)
def related(request, monkeypatch):
    """For each outcome model: its words in the log, a cohort of sibships or of strangers, and each sample's family."""
    size = WAYS[request.param]
    if request.param == "from the kinship":
        use_the_kinship(monkeypatch)
    if request.param == "from the families":  # diseases and times too, which would otherwise keep the folds
        monkeypatch.setattr(Choice, "model_of", lambda choice, trait: choice.model)
    rng, family = np.random.default_rng(0), np.arange(1200) // size
    parents = rng.random((2000, family[-1] + 1, 2, 2)) < rng.uniform(0.1, 0.5, (2000, 1, 1, 1))
    copies = np.where(rng.random((2000, 1200, 2)) < 0.5, *np.moveaxis(parents[:, family], 3, 0)).sum(axis=2)
    return request.param, replace(make_cohort(1200, 2000).with_copies(copies), population=0 * family), family
