"""Heritability, by REML. One Lanczos run gives the likelihood of every value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.linear import project_out
from calgwas.gwas.null.mixed.solvers import spectra
from calgwas.gwas.null.noise import fit_variances
from calgwas.kernels.vectors import FLOATS

HERITABILITIES = np.linspace(0, 0.95, 191)
SETTLED = 1e-3  # a step's change in the deviance, for each sample


@dataclass(frozen=True)
class Heritability:
    share: float
    mean_kinship: float  # the model is share × K / mean_kinship + (1 − share) × I
    repeats: float = 1.0  # how many relatives say no more than one sample about a variance
    error: float | None = None  # of the share, from the likelihood's width


def estimate_heritability(
    times: Callable[[NDArray], NDArray], trait: NDArray, basis: NDArray, of_ancestry: NDArray, rng: np.random.Generator
) -> Heritability:
    """`times` multiplies by the kinship. It and the trait are off the fixed effects' orthonormal basis.

    Both are scaled to the same variance in every ancestry first. A diverse population has a large kinship with
    itself, so a trait that is merely noisier there would look wholly heritable. `of_ancestry` are the
    features of those variances.
    """
    noise = project_out(rng.choice(np.array([-1, 1], np.float32), (FLOATS - 1, len(trait))), basis)
    image = times(noise)
    diagonal = (noise * image).mean(axis=0) / (noise * noise).mean()
    if diagonal.mean() < 1e-4:  # the components have taken all of the kinship
        return Heritability(0.0, 1.0)
    # Relatives' values are alike, so that this many samples may say no more than one about an ancestry's variance.
    repeats = float((image * image).mean() * (noise * noise).mean() / (noise * image).mean() ** 2)
    scale = (fit_variances(diagonal.clip(0), of_ancestry, repeats) * diagonal.mean()).astype(np.float32) ** -0.5

    def scaled_times(vectors: NDArray) -> NDArray:
        return project_out(scale * times(project_out(scale * vectors, basis)), basis)

    scaled = project_out(trait / np.sqrt(fit_variances(trait * trait, of_ancestry, repeats)), basis).astype(np.float32)
    previous = np.inf
    for nodes, weights in spectra(scaled_times, np.concatenate([scaled[None], noise])):
        nodes = nodes / (nodes[1:] * weights[1:]).sum(axis=1).mean()
        deviance = _deviance(nodes[0], weights[0], nodes[1:].ravel(), weights[1:].ravel() / len(noise))
        if abs(deviance.min() - previous) < SETTLED and nodes.shape[1] > 2:
            break
        previous = deviance.min()
    return _likeliest(deviance, len(trait) - len(basis), float(diagonal.mean()), repeats)


def exact_heritability(eigenvalues: NDArray, rotated: NDArray) -> Heritability:
    """From the kinship's whole spectrum off the fixed effects, and the trait along its eigenvectors."""
    mean = float(eigenvalues.mean())
    if mean < 1e-4:
        return Heritability(0.0, 1.0)
    nodes = eigenvalues / mean
    deviance = _deviance(nodes, rotated**2, nodes, np.full(len(nodes), 1 / len(nodes)))
    return _likeliest(deviance, len(nodes), mean, float(np.mean(nodes**2)))


def _deviance(nodes: NDArray, squares: NDArray, spectrum: NDArray, shares: NDArray) -> NDArray:
    """For each heritability, and for one sample. The trait has these squares along the eigenvalues `nodes`."""
    of_trait, of_all = (1 + HERITABILITIES[:, None] * (values - 1) for values in (nodes, spectrum))
    return np.log(1 / of_trait @ squares) + np.log(of_all) @ shares


def _likeliest(deviance: NDArray, freedom: int, mean_kinship: float, repeats: float) -> Heritability:
    near = HERITABILITIES[(deviance - deviance.min()) * freedom < 1]
    error = max(near[-1] - near[0], HERITABILITIES[1]) / (2 if 0 < near[0] <= near[-1] < HERITABILITIES[-1] else 1)
    return Heritability(float(HERITABILITIES[deviance.argmin()]), mean_kinship, repeats, float(error))
