"""One trait's mixed model: its heritability, its fixed effects, and solving it for each group."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.ancestry.components import Kinship
from calgwas.gwas.cohort import Cohort
from calgwas.gwas.linear import orthonormal, project_out
from calgwas.gwas.null.mixed.heritability import Heritability, estimate_heritability, exact_heritability
from calgwas.gwas.null.mixed.probes import Contrast, Forms, Probe
from calgwas.gwas.null.mixed.solvers import conjugate_gradients, row_dots
from calgwas.gwas.null.model import fixed_basis_of, of_group
from calgwas.gwas.null.noise import MOST_REPEATS, fit_variances, noise_features, precision_weights
from calgwas.gwas.null.regression import chances_of_events, regression_of
from calgwas.gwas.relatives.dense import DenseKinship, MixedModel, spectrum
from calgwas.gwas.traits import Trait
from calgwas.kernels.vectors import FLOATS, round_up

FEWEST_SIGNS = 8
RATIO_PRECISION = 0.01
LOWEST_WEIGHT = 0.05  # of the mean, for a disease


class System:
    """Vectors cover the trait's samples. A disease is fitted on its logistic model's working response and weights."""

    def __init__(
        self, trait: Trait, cohort: Cohort, kinship: Kinship | None, dense: DenseKinship | None, has_components: bool
    ) -> None:
        self.kinship = kinship
        self.dense = dense
        self.method = cohort.method
        self.measured = trait.measured
        self.converged = True
        self.features = noise_features(trait, cohort)
        n_components = len(cohort.ancestry.eigenvalues)
        basis = fixed_basis_of(trait, cohort.covariates, n_components)
        rows = cohort.ancestry.scores if has_components else [cohort.ancestry.components()[:0]]
        components = [orthonormal(some[:, self.measured], basis, 1e-4) for some in rows]
        self.errors, self.risks, self.information = _plain_fits(trait, basis, components)
        weight = np.maximum(self.information / self.information.mean(), LOWEST_WEIGHT)
        fixed = np.concatenate([basis, components[-1]])
        self.heritability = self._heritability(fixed, np.sqrt(weight), self.features[:n_components])
        errors = self.errors
        if self.method.precision_weights and not trait.binary:
            weight = precision_weights(self.noise(errors[-1] ** 2))
            errors = errors * (weight := weight / weight.mean())
        root, share = np.sqrt(weight).astype(np.float32), self.heritability.share
        self.model = MixedModel(self.measured, root, share / self.heritability.mean_kinship, 1 - share)
        self.covariates = orthonormal(root * basis).astype(np.float32)
        self.components = [orthonormal(root * some, self.covariates, 1e-4).astype(np.float32) for some in components]
        self.scale = float((errors[-1] / root).std())
        targets = [of_group(errors, group) for group in range(cohort.groups.count + 1)]
        self.targets = (np.array(targets) / (root * self.scale)).astype(np.float32)

    def noise(self, squares: NDArray) -> NDArray:
        return fit_variances(squares, self.features, min(self.heritability.repeats, MOST_REPEATS))

    def padded(self, vectors: NDArray) -> NDArray:
        """Over all of the fit's samples."""
        everyone = np.zeros((len(vectors), len(self.measured)), np.float32)
        everyone[:, self.measured] = vectors
        return everyone

    def kinship_times(self, vectors: NDArray, groups: NDArray | None = None) -> NDArray:
        assert self.kinship is not None
        if self.measured.all():
            return self.kinship.times(vectors, groups)
        return self.kinship.times(self.padded(vectors), groups).compress(self.measured, axis=1)

    def fixed_rows(self, group: int) -> NDArray:
        """They span the group's fixed effects."""
        return np.concatenate([self.covariates, of_group(self.components, group)])

    def _off_fixed_effects(self, vectors: NDArray, groups: NDArray) -> NDArray:
        vectors = project_out(vectors, self.covariates)
        for vector, group in zip(vectors, groups, strict=True):
            vector[:] = project_out(vector, of_group(self.components, group))
        return vectors

    def _heritability(self, fixed: NDArray, root: NDArray, of_ancestry: NDArray) -> Heritability:
        if self.dense is not None and self.dense.is_whole:
            values, vectors = spectrum(self.dense, self.measured.tobytes(), root.tobytes(), fixed.tobytes())
            return exact_heritability(values, (self.errors[-1] / root / self.errors[-1].std()) @ vectors)
        fixed = fixed.astype(np.float32)

        def times(vectors: NDArray) -> NDArray:
            return project_out(self.kinship_times(vectors), fixed)

        target = project_out(self.errors[-1] / self.errors[-1].std(), fixed).astype(np.float32)
        return estimate_heritability(times, target, fixed, of_ancestry, self.method.rng("heritability"))

    def _solve(self, vectors: NDArray, groups: NDArray) -> NDArray:
        root, genetic, noise = self.model.root, np.float32(self.model.genetic), np.float32(self.model.noise)

        def times(directions: NDArray, rows: NDArray) -> NDArray:
            if genetic == 0:
                return noise * directions
            images = root * self.kinship_times(root * directions, groups[rows])
            return genetic * self._off_fixed_effects(images, groups[rows]) + noise * directions

        solutions, success = conjugate_gradients(times, self._off_fixed_effects(vectors, groups))
        self.converged &= success
        return solutions

    def solve_targets(self, with_signs: bool) -> tuple[NDArray, NDArray, NDArray]:
        """P times each group's target. Then some vectors of random signs, and each one times a group's P, in turn."""
        count = len(self.targets)
        # The signs fill the columns that would otherwise be padding.
        n_signs = (round_up(count + FEWEST_SIGNS, FLOATS) - count) * with_signs
        signs = self.method.rng("outcome").choice(np.array([-1, 1], np.float32), (n_signs, self.targets.shape[1]))
        groups = np.r_[np.arange(count), np.arange(n_signs) % (count - 1)]
        solved = self._solve(np.concatenate([self.targets, signs]), groups)
        return solved[:count], signs, solved[count:]

    def solve_probes(self, probes: Iterator[Probe], quick: Callable[[list[Contrast]], NDArray], most: int) -> Forms:
        """As many as it takes to know their ratio. `quick` gives the last two of some probes' forms."""
        contrasts = filter(None, (one.contrast(self.measured, self.model.root, self.covariates) for one in probes))
        forms = Forms(*np.zeros((4, 0)))
        while len(forms.own) < most and forms.ratio_error() > RATIO_PRECISION:
            if not (batch := list(islice(contrasts, FLOATS))):
                break
            groups, alphas, doses = map(np.array, zip(*batch, strict=True))
            images = self._solve(alphas, groups)
            forms = Forms(*np.hstack([forms, [row_dots(alphas, images), row_dots(doses, images), *quick(batch)]]))
        if not len(forms.own):
            raise TraitError("no common variant can be tested in its samples")
        return forms


def _plain_fits(trait: Trait, basis: NDArray, components: list[NDArray]) -> tuple[NDArray, NDArray, NDArray]:
    """The trait less its fit on the covariates and each set of components; any risks; and each sample's information."""
    values = trait.values[trait.measured]
    if not trait.binary:
        errors = [project_out(values - values.mean(), np.concatenate([basis, extra])) for extra in components]
        return np.array(errors), np.zeros(0, np.float32), np.ones(len(values))
    regression = regression_of(trait, basis[1:] * np.sqrt(len(values)))
    risks = np.array([regression.fit(extra)[1] for extra in components])
    information = chances_of_events(regression, components[-1]) if trait.timed else trait.variances(risks[-1])
    return values - risks, risks.astype(np.float32), information
