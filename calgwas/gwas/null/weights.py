"""Polygenic weights that predict the differences between ancestries or crosses too, as a GBLUP's do."""

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import project_out
from calgwas.gwas.null.cross_fit.model import plain_null_model
from calgwas.gwas.null.model import fixed_basis_of
from calgwas.gwas.traits import Trait

RIDGE = 0.01  # of a component's sum of squares, so that one that the covariates nearly explain gets no effect


def with_components(
    weights: NDArray, trait: Trait, covariates: NDArray, components: NDArray, loadings: NDArray, scales: NDArray
) -> NDArray:
    """The smallest change to the weights that gives their score the trait's own slopes on the components.

    components: (components, samples), orthonormal. loadings: (components, variants), their products with the scaled
    variants. `scales` turn an allele's dose into a scaled variant.
    """
    null = plain_null_model(trait, covariates)
    errors = null.residual / (null.attenuation if null.weight is None else null.weight.mean())
    own = project_out(components[:, trait.measured], fixed_basis_of(trait, covariates, 0))
    slopes = np.linalg.solve(own @ own.T + RIDGE * trait.measured.mean() * np.eye(len(own)), own @ errors)
    gaps = slopes - loadings @ (weights / scales)
    return (weights + scales * (np.linalg.lstsq(loadings @ loadings.T, gaps)[0] @ loadings)).astype(np.float32)
