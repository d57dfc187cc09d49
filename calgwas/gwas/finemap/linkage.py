"""The linkage that the test sees: that of doses off the fixed terms, weighed as the null model weighs samples."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from calgwas.gwas.fit import Fit
from calgwas.gwas.linear import intercept, orthonormal, project_out
from calgwas.gwas.score.mixed import mixed_models
from calgwas.gwas.score.setting import Setting
from calgwas.kernels.contrasts import subtract_from_doses
from calgwas.kernels.dosages import NO_DOSAGE, PER_COPY, Rows, rows_of_dosages
from calgwas.kernels.scan.layout import VARIANCE, WEIGHT

Read = Callable[[NDArray], Iterator[Rows]]  # some rising variants of a locus, in pieces
DOSES_AT_ONCE = 1 << 23
FEWEST_AT_ONCE = 32
LEAKED_Z = 2.0
MOST_STEPS = 50
SETTLED = 1e-4  # of a contrast's sum of squares


def in_pieces(read: Read, variants: NDArray, setting: Setting) -> Iterator[tuple[slice, Rows]]:
    """Small enough to hold as floats, and their places among the variants."""
    size, first = max(DOSES_AT_ONCE // len(setting.design.samples.place), FEWEST_AT_ONCE), 0
    for rows in read(variants):
        for at in range(0, len(rows), size):
            piece = rows.take(slice(at, at + size))
            yield slice(first, first := first + len(piece)), piece


class Projection:
    """Least squares on a setting's fixed terms and some doses, in the samples that have a call."""

    def __init__(self, setting: Setting, doses: NDArray, weight: NDArray) -> None:
        terms, root = setting.design.terms, np.sqrt(weight, dtype=np.float64)
        self.samples, self.weight = setting.design.samples, weight
        fixed = orthonormal(np.vstack([np.ones(len(root)), terms.rows[:, : terms.size].T]) * root, tolerance=1e-3)
        further = orthonormal(doses * root, fixed, 1e-4) if len(doses) else doses
        inverse = np.divide(1, root, np.zeros(len(root)), where=root > 0)
        self.basis, self.n_fixed = (np.vstack([fixed, further]) * inverse).astype(np.float32), len(fixed)
        self.images = self.basis * weight
        self.doses = project_out(doses * root, fixed) * inverse  # off the fixed terms
        self.to_doses = np.linalg.pinv(self.doses @ self.images[self.n_fixed :].T)  # from slopes on the basis

    def contrasts(self, rows: Rows, slopes: NDArray) -> NDArray:
        return subtract_from_doses(rows, self.samples.position, slopes @ self.basis)

    def fit(self, rows: Rows) -> tuple[NDArray, NDArray]:
        """The slopes and the contrasts. Each step fills the missing calls with the last one's fit."""
        slopes = subtract_from_doses(rows, self.samples.position, self._blank(rows)) @ self.images.T
        for _ in range(MOST_STEPS):
            step = (contrasts := self.contrasts(rows, slopes)) @ self.images.T
            if (np.vecdot(step, step) <= SETTLED * (np.vecdot(contrasts, contrasts) + 1) * self.weight.mean()).all():
                break
            slopes += step
        return slopes, contrasts

    def _blank(self, rows: Rows) -> NDArray:
        return np.zeros((len(rows), len(self.weight)), np.float32)

    def filled(self, rows: Rows) -> Rows:
        slopes, contrasts = self.fit(rows)
        dosages = np.full((len(rows), len(self.samples.place)), NO_DOSAGE, np.uint16)
        dosages[:, self.samples.position] = np.rint((slopes @ self.basis + contrasts).clip(0, 2) * PER_COPY)
        return rows_of_dosages(dosages)


def reach_of(setting: Setting) -> Callable[[NDArray], NDArray]:
    """What effects along some rows would do to the residuals, up to a factor: through d, the pairs, or P."""
    weight, links = setting.column(0, WEIGHT), setting.design.links
    if setting.fit.dense is not None:
        (model,) = mixed_models(setting)
        held = np.flatnonzero(model.places >= 0)

        def through_the_kinship(rows: NDArray) -> NDArray:
            images = np.zeros(rows.shape, np.float32)
            images[:, model.places[held]] = (model.precision.times(model.own(rows)) * model.scale)[:, held]
            return images

        return through_the_kinship
    if not links.precision.size:
        return lambda rows: rows * weight
    from scipy import sparse

    first, second = links.sample[links.first], links.sample[links.second]
    scale = np.sqrt(weight / np.maximum(setting.column(0, VARIANCE), 1e-30))
    pairs = sparse.coo_array((links.precision[0] * scale[first] * scale[second], (first, second)), (len(weight),) * 2)
    matrix = (pairs + pairs.T + sparse.diags_array(weight)).tocsr()
    return lambda rows: (matrix @ rows.T).T


class Linkage:
    """Each variant as its slopes on some anchors, and a remainder that those leave.

    `given` has the anchors among its covariates, and `setting` has not.
    """

    def __init__(self, read: Read, count: int, setting: Setting, given: Setting, anchors: NDArray) -> None:
        self.read, self.setting, self.everyone = read, setting, np.arange(count)
        self.projection = projection = Projection(setting, anchors, given.column(0, WEIGHT))
        self.reach = reach_of(given if setting.fit.dense is None else setting)  # P given the anchors has lost them
        images = self.reach(projection.doses.astype(np.float32))
        self.among_anchors = images @ projection.doses.T
        self.slopes = np.empty((count, len(projection.basis)), np.float32)
        self.products, (squares, weighted) = np.empty((count, len(anchors))), np.empty((2, count))
        for some, rows in in_pieces(read, self.everyone, setting):
            self.slopes[some], contrasts = projection.fit(rows)
            self.products[some], squares[some] = contrasts @ images.T, np.vecdot(contrasts, self.reach(contrasts))
            weighted[some] = np.einsum("ij,ij,j->i", contrasts, contrasts, projection.weight)
        # Relatives weigh samples otherwise than least squares does, and so move the slopes.
        self.moved, own = self.products @ np.linalg.pinv(self.among_anchors), self.slopes[:, projection.n_fixed :]
        self.on_anchors = own @ projection.to_doses + self.moved
        self.lengths = np.sqrt(np.maximum(squares - np.vecdot(self.moved, self.products), 1e-30))
        self.dose_variance = (weighted + np.vecdot(own, own)) / projection.weight.sum()
        self.share_left = weighted / np.maximum(weighted + np.vecdot(own, own), 1e-30)

    def of_remainders(self, variants: NDArray) -> NDArray:
        """(variants, all) correlations."""
        found = np.empty((len(variants), len(self.everyone)), np.float32)
        for first in range(0, len(variants), size := images_at_once(len(self.projection.weight))):
            chosen = variants[first : first + size]
            images = np.empty((len(chosen), len(self.projection.weight)), np.float32)
            for some, rows in in_pieces(self.read, chosen, self.setting):
                images[some] = self.reach(self.projection.contrasts(rows, self.slopes[chosen[some]]))
            for some, rows in in_pieces(self.read, self.everyone, self.setting):
                products = images @ self.projection.contrasts(rows, self.slopes[some]).T
                products = products - self.moved[chosen] @ self.products[some].T
                products /= self.lengths[chosen, None] * self.lengths[some]
                found[first : first + size, some] = products.clip(-1, 1)
        return found


def images_at_once(n_samples: int) -> int:
    return max(4 * DOSES_AT_ONCE // n_samples, 4 * FEWEST_AT_ONCE)


def leaking_pairs(doses: NDArray, z: NDArray, fit: Fit, trait: int) -> NDArray:
    """Of leads, over the fit's samples: those of which one alone would give the other a z of 2."""
    measured = fit.traits[trait].measured
    basis = orthonormal(np.vstack([intercept(measured.sum()), fit.ancestry.components()[:, measured]]))
    left = project_out(np.ma.masked_invalid(doses[:, measured]).anom(axis=1).filled(0), basis)
    left /= np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-30)
    return np.abs(left @ left.T * z) > LEAKED_Z
