"""The GWAS tables. An error is the L2 distance from the true effects. Each study yields (table, row, column, value).

The commands would fit a propensity model again for each row. Here it is fitted once, and their own steps weigh by it.
"""

import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression

import calgwas
from benchmarks.data import WORK, Genotypes
from calgwas.gwas.method import CHOICES, Method
from calgwas.gwas.paper.weighting import arm_weights, ridge_for_each_arm
from calgwas.gwas.propensity.calibration import calibration_error, held_out, recalibrate
from calgwas.gwas.propensity.logistic import INVERSE_RIDGE
from calgwas.gwas.propensity.models import SampleModel
from calgwas.gwas.score.inspection import draw_folds
from calgwas.workflows.runtime.journal import Listener
from calgwas.workflows.simulate.paper import PaperOptions, simulate_paper

Figures = Iterator[tuple[str, str, str, float]]
CALIBRATIONS = {"plain": "none", "calibrated": "isotonic"}
FITS = {"in-sample": 1, "cross-fitted": 5}
MODELS = {"logistic": "logistic", "naive Bayes": "nb"}
AT_ONCE = 250
SCORED_BY_AUTHORS = 100
COMPARED_VARIANTS = 2


class Simulation:
    def __init__(self, options: PaperOptions) -> None:
        self.folder = TemporaryDirectory(dir=WORK)
        self.prefix = Path(self.folder.name, "data")
        simulate_paper(options, str(self.prefix), Listener())
        self.truth = pl.read_csv(f"{self.prefix}.effects", separator="\t")["beta"].to_numpy()
        self.copies = Genotypes(self.prefix).copies(np.arange(options.variants))
        self.trait = np.loadtxt(f"{self.prefix}.fam", usecols=5)
        self.others = ~np.eye(options.variants, dtype=bool)

    def assoc(self, **options: object) -> NDArray:
        return calgwas.assoc(self.prefix, threads=1, **options).table["beta"].fill_null(0).to_numpy()

    def scores(self, method: Method, count: int | None = None) -> NDArray:
        """The propensities of the first variants, before calibration."""
        model = SampleModel(self.copies, draw_folds(len(self.trait), method), method)
        targets, used = self.copies[:count], self.others[:count]
        parts = [slice(at, at + AT_ONCE) for at in range(0, len(targets), AT_ONCE)]
        return np.concatenate([model.predict(targets[part], used[part]) for part in parts])

    def arms(self, count: int | None = None) -> NDArray:
        """(variants, 2, samples): the trait as predicted without the allele, and with it."""
        features = self.copies.astype(float)
        pairs = zip(self.copies[:count], self.others[:count], strict=True)
        return np.array([ridge_for_each_arm(features[used], arm, self.trait[None])[:, 0] for arm, used in pairs])

    def weights(self, scores: NDArray, kind: str) -> NDArray:
        """(variants, 2, samples): Horvitz and Thompson's."""
        pairs = zip(scores, self.copies[: len(scores)].astype(float), strict=True)
        return np.array([arm_weights(t, recalibrate(kind, e, t, e), "ate", False, Method.trim)[:2] for e, t in pairs])

    def iptw(self, weights: NDArray) -> NDArray:
        return np.diff(weights @ self.trait)[:, 0]

    def aipw(self, weights: NDArray, arms: NDArray) -> NDArray:
        return np.diff(arms.mean(axis=2) + (weights * (self.trait - arms)).sum(axis=2))[:, 0]

    def mixed_model(self, intercept: bool) -> NDArray:
        """By maximum likelihood for each variant. The kinship has a low rank here, which makes that quick."""
        x, y = self.copies - intercept * self.copies.mean(axis=1, keepdims=True), self.trait
        gram, products = x.astype(float) @ x.T, x @ y
        values, vectors = np.linalg.eigh(gram)
        ratios, rotated = np.logspace(-6, 2, 81)[:, None], products @ vectors
        shrink = ratios / (1 + ratios * values)
        xx = gram.diagonal() - (shrink * values**2) @ (vectors**2).T
        xy, yy = products - (shrink * values * rotated) @ vectors.T, y @ y - shrink @ rotated[:, None] ** 2
        deviance = len(y) * np.log(yy - xy**2 / xx) + np.log1p(ratios * values).sum(axis=1, keepdims=True)
        return (xy / xx)[deviance.argmin(axis=0), np.arange(len(x))]

    @cached_property
    def given_confounder(self) -> NDArray:
        """Each variant's slope beside the true confounder, which the authors' script takes for the truth."""
        cluster = pl.read_csv(f"{self.prefix}.samples", separator="\t")["cluster"].to_numpy()
        basis = np.linalg.qr(np.c_[np.ones(len(cluster)), cluster])[0]
        left = self.copies - self.copies @ basis @ basis.T
        return left @ self.trait / (left**2).sum(axis=1)


def methods(table: str, column: str, options: PaperOptions, given_confounder: bool = False) -> Figures:
    simulation = Simulation(options)
    arms = simulation.arms()
    estimates = {
        "Ridge for each arm": np.diff(arms.mean(axis=2))[:, 0],
        "PCA": simulation.assoc(baseline="pca"),
        "FA": simulation.assoc(baseline="fa"),
        "LMM without an intercept": simulation.mixed_model(intercept=False),
        "LMM": simulation.mixed_model(intercept=True),
    }
    for fit, folds in FITS.items():
        for name, model in MODELS.items():
            scores = simulation.scores(Method(propensity=model, folds=folds))
            for word, kind in CALIBRATIONS.items():
                weights = simulation.weights(scores, kind)
                estimates[f"IPTW, {name}, {fit}, {word}"] = simulation.iptw(weights)
                estimates[f"AIPW, {name}, {fit}, {word}"] = simulation.aipw(weights, arms)
    estimates["Our default"] = simulation.assoc()
    truth = simulation.given_confounder if given_confounder else simulation.truth
    for row, found in estimates.items():
        yield table, row, column, np.linalg.norm(found - truth)


def headline(options: PaperOptions) -> Figures:
    """Logistic IPTW alone, which is quick enough for many seeds."""
    simulation = Simulation(options)
    for fit, folds in FITS.items():
        scores = simulation.scores(Method(propensity="logistic", folds=folds))
        for word, kind in CALIBRATIONS.items():
            errors = simulation.iptw(simulation.weights(scores, kind)) - simulation.truth
            yield "GWAS: logistic IPTW", fit, word, np.linalg.norm(errors)


def base_models(column: str, options: PaperOptions, slow_variants: int) -> Figures:
    """Cross-fitted AIPW. A slow model sees two folds and some variants, whose error is scaled to all."""
    simulation, table = Simulation(options), "GWAS: base models"
    arms, truth = simulation.arms(), simulation.truth
    for name in CHOICES["propensity"]:
        count, folds = (slow_variants, 2) if Method(propensity=name).is_slow else (len(truth), 5)
        method = Method(propensity=name, folds=folds)
        scores, fold = simulation.scores(method, count), draw_folds(options.samples, method)
        for word, kind in CALIBRATIONS.items():
            errors = simulation.aipw(simulation.weights(scores, kind), arms[:count]) - truth[:count]
            yield table, f"{name}, {word}", column, np.linalg.norm(errors) * np.sqrt(len(truth) / count)
        gains = [
            calibration_error(e, treated) - calibration_error(held_out("isotonic", e, treated, fold), treated)
            for e, treated in zip(scores, simulation.copies[:count].astype(float), strict=True)
        ]
        yield table, f"{name}, ΔECE", column, np.mean(gains)


def thousand_snps(options: PaperOptions) -> Figures:
    """The authors' script scores 100 variants, among them all the causal ones."""
    simulation, table = Simulation(options), "GWAS: 1,000 SNPs"
    estimates = {"LMM without an intercept": simulation.mixed_model(False), "LMM": simulation.mixed_model(True)}
    for fit, folds in FITS.items():
        for name, model in MODELS.items():
            method = Method(propensity=model, folds=folds)
            simulation.scores(Method(propensity=model, folds=1), 1)  # loads the kernels
            start = time.process_time()
            scores = simulation.scores(method)
            yield "GWAS: SNPs a second", name, fit, len(scores) / (time.process_time() - start)
            for word, kind in CALIBRATIONS.items():
                estimates[f"IPTW, {name}, {fit}, {word}"] = simulation.iptw(simulation.weights(scores, kind))
            if (model, folds) == ("logistic", 5):
                yield "Beside scikit-learn", name, "Largest gap", _gap_to_scikit_learn(simulation, scores, method)
    estimates["Our default"] = simulation.assoc()
    scored = np.argsort(simulation.truth == 0, kind="stable")[:SCORED_BY_AUTHORS]
    for row, found in estimates.items():
        yield table, row, "The authors' score", np.linalg.norm((found - simulation.given_confounder)[scored])
        yield table, row, "All SNPs", np.linalg.norm(found - simulation.truth)


def _gap_to_scikit_learn(simulation: Simulation, scores: NDArray, method: Method) -> float:
    """In a propensity of the first fold. The default solver stops before it converges."""
    own, gaps = draw_folds(len(simulation.trait), method) == 0, []
    model = LogisticRegression(C=INVERSE_RIDGE, solver="newton-cholesky", tol=1e-6)
    for variant in range(COMPARED_VARIANTS):
        x = simulation.copies[simulation.others[variant]].T.astype(float)
        expected = model.fit(x[~own], simulation.copies[variant, ~own]).predict_proba(x[own])[:, 1]
        gaps.append(np.abs(scores[variant, own] - expected).max())
    return max(gaps)
