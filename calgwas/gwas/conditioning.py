"""Conditioning: some variants join a finished fit's covariates. Each null model is fitted again as it is needed."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.fit import Fit, Outcome
from calgwas.gwas.null.cross_fit import fitting as cross_fit
from calgwas.gwas.null.mixed import fitting as mixed
from calgwas.gwas.null.mixed.model import Mixed
from calgwas.gwas.null.model import fixed_basis_of

NEIGHBOURS = 50  # on each side, from which a missing call is filled
MOST_PREDICTORS = 20  # of a missing call
RIDGE = 1e-3  # of a predictor's sum of squares: near copies would otherwise cancel


def conditioned_outcome(fit: Fit, index: int) -> Outcome:
    """A trait's, now that the fit's covariates end with the variants."""
    trait, outcome = fit.traits[index], fit.outcomes[index]
    fixed_basis_of(trait, fit.covariates, len(fit.ancestry.eigenvalues))
    if isinstance(outcome, Mixed):
        return mixed.with_new_noise(outcome, trait, fit, mixed.Relatives(fit.links, fit.dense))
    return outcome if trait.binary else cross_fit.with_new_noise(outcome, trait, fit)


def filled_from(doses: NDArray, neighbours: NDArray) -> NDArray:
    """A variant's doses, with each NaN predicted from the (variants, samples) neighbours that are most linked to it."""
    called = ~np.isnan(doses)
    mean = doses[called].mean()
    centred = np.ma.masked_invalid(neighbours).anom(axis=1).filled(0)
    known = centred[:, called].astype(np.float64)
    squares = np.maximum(np.einsum("ij,ij->i", known, known), 1e-9)
    products = known @ (doses[called] - mean)
    best = np.argsort(-(products**2) / squares)[:MOST_PREDICTORS]
    slopes = np.linalg.solve(known[best] @ known[best].T + np.diag(RIDGE * squares[best]), products[best])
    return np.where(called, doses, mean + slopes @ centred[best])
