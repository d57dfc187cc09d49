"""One trait's mixed model: its heritability, its fixed effects, and solving it for each group."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from calgwas.errors import TraitError
from calgwas.gwas.ancestry.components import Ancestry, Kinship
from calgwas.gwas.linear import orthonormal, project_out
from calgwas.gwas.method import Method
from calgwas.gwas.outcome.null import fixed_basis_of, plain_fits, roots_of_weights
from calgwas.gwas.outcome.ridge.fixed_effects import FixedEffects
from calgwas.gwas.outcome.ridge.heritability import Heritability, estimate_heritability
from calgwas.gwas.outcome.ridge.leads import Leads, Panel, find_leads
from calgwas.gwas.outcome.ridge.probes import Contrast, Forms, Probe
from calgwas.gwas.outcome.ridge.solvers import conjugate_gradients, row_dots
from calgwas.gwas.relatives.dense import MixedModel
from calgwas.gwas.traits import Trait
from calgwas.kernels.vectors import FLOATS, round_up

FEWEST_SAMPLES_FOR_LEADS = 1000  # in fewer, only a huge effect is a lead, and all betas would then hang on it
FEWEST_SIGNS = 8
RATIO_PRECISION = 0.01


class System:
    """Vectors cover the trait's samples. A disease is fitted on its logistic model's working response and weights."""

    def __init__(
        self,
        trait: Trait,
        covariates: NDArray,
        ancestry: Ancestry,
        kinship: Kinship,
        panel: Panel | None,
        method: Method,
    ) -> None:
        """Leads are sought in `panel`, if there is one."""
        self.kinship, self.method, self.converged, self.measured = kinship, method, True, trait.measured
        basis = fixed_basis_of(trait, covariates, len(ancestry.eigenvalues))
        components = [orthonormal(some[:, self.measured], basis, 1e-4).astype(np.float32) for some in ancestry.scores]
        self.errors, self.risks = plain_fits(trait, basis, components)
        basis = basis.astype(np.float32)
        full = np.concatenate([basis, components[-1]])
        self.total = polygenic = self._heritability(full, len(full))
        self.leads = Leads.none(len(full[0]))
        if panel is not None and self.measured.sum() >= FEWEST_SAMPLES_FOR_LEADS:
            leads = find_leads(panel, self.total.residual, self.measured, full)
            with_leads = np.concatenate([full, orthonormal(leads.doses, full).astype(np.float32)])
            # A trait that is a genotype, with no noise, would leave nothing to fit.
            if len(leads.doses) and project_out(self.errors[-1], with_leads).std() > 1e-2 * self.errors[-1].std():
                self.leads, polygenic = leads, self._heritability(with_leads, len(full))
        root, self.variances = roots_of_weights(trait, self.risks[-1]), trait.variances(self.risks[-1])
        if trait.binary:
            basis = orthonormal(root * basis).astype(np.float32)
            components = [orthonormal(root * some, basis, 1e-4).astype(np.float32) for some in components]
        self.fixed = FixedEffects(basis, components, project_out(root * self.leads.doses, basis), self.leads.groups)
        self.polygenic, self.scale = polygenic, float((self.errors[-1] / root).std())
        self.model = MixedModel(self.measured, root, polygenic.share / polygenic.mean_kinship, 1 - polygenic.share)
        self.targets = (self.errors / (root * self.scale)).astype(np.float32)

    def spread(self, vectors: NDArray) -> NDArray:
        """Over all of the fit's samples."""
        everyone = np.zeros((len(vectors), len(self.measured)), np.float32)
        everyone[:, self.measured] = vectors
        return everyone

    def kinship_times(self, vectors: NDArray, groups: NDArray | None = None) -> NDArray:
        if self.measured.all():
            return self.kinship.times(vectors, groups)
        return self.kinship.times(self.spread(vectors), groups).compress(self.measured, axis=1)

    def _heritability(self, fixed: NDArray, n_smooth: int) -> Heritability:
        def times(vectors: NDArray) -> NDArray:
            return project_out(self.kinship_times(vectors), fixed)

        target = project_out(self.errors[-1] / self.errors[-1].std(), fixed).astype(np.float32)
        return estimate_heritability(times, target, fixed, n_smooth, self.method.rng("heritability"))

    def _solve(self, vectors: NDArray, groups: NDArray) -> NDArray:
        root, genetic, noise = self.model.root, np.float32(self.model.genetic), np.float32(self.model.noise)

        def times(directions: NDArray, rows: NDArray) -> NDArray:
            if genetic == 0:
                return noise * directions
            images = root * self.kinship_times(root * directions, groups[rows])
            return genetic * self.fixed.remove(images, groups[rows]) + noise * directions

        solutions, success = conjugate_gradients(times, self.fixed.remove(vectors, groups))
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
        contrasts = filter(
            None, (one.contrast(self.measured, self.model.root, self.fixed.covariates) for one in probes)
        )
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

    def fixed_rows(self, group: int) -> NDArray:
        """They span the group's fixed effects."""
        leads = self.fixed.leads[self.leads.groups != group]
        return np.concatenate([self.fixed.covariates, self.fixed.components[group], leads])
