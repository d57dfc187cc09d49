import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.cluster import KMeans

from calgwas.gwas.ancestry.components import k_means, top_directions
from calgwas.gwas.linear import intercept, project_out
from calgwas.gwas.null.mixed.heritability import estimate_heritability
from calgwas.gwas.null.mixed.solvers import conjugate_gradients


class DenseKinship:
    def __init__(self, copies):
        scaled = (copies - copies.mean(axis=1, keepdims=True)) / copies.std(axis=1, keepdims=True)
        self.matrix, self.n_samples = scaled.T @ scaled / len(scaled), copies.shape[1]

    def times(self, vectors):
        return vectors @ self.matrix


def test_components_match_a_full_eigendecomposition(cohort):
    kinship = DenseKinship(np.maximum(cohort.copies, 0))
    found = top_directions(kinship, 2, np.random.default_rng(0)).first(2)
    values, vectors = found.values, found.vectors
    exact_values, exact_vectors = np.linalg.eigh(kinship.matrix)
    assert_allclose(values, exact_values[:-3:-1], rtol=1e-6)
    assert_allclose(np.abs(vectors @ exact_vectors[:, :-3:-1]), np.eye(2), atol=1e-4)


def test_cells_are_as_tight_as_scikit_learns():
    points = np.random.default_rng(0).standard_normal((4, 3000)) * [[5], [3], [1], [1]]
    label = k_means(points, 50)
    inertia = sum((label == cell).sum() * points[:, label == cell].var(axis=1).sum() for cell in range(50))
    assert inertia < 1.05 * KMeans(50, random_state=0).fit(points.T).inertia_


def test_conjugate_gradients_match_a_direct_solution_or_say_so(cohort):
    matrix = DenseKinship(np.maximum(cohort.copies, 0)).matrix + np.eye(603)
    targets = np.random.default_rng(0).standard_normal((3, 603))
    solutions, converged = conjugate_gradients(lambda vectors, _: vectors @ matrix, targets)
    assert converged
    assert_allclose(solutions, np.linalg.solve(matrix, targets.T).T, atol=0.02)
    assert not conjugate_gradients(lambda vectors, _: vectors @ matrix, targets, most_steps=2)[1]


@pytest.mark.parametrize("truth", [0.2, 0.7])
def test_heritability_matches_exact_reml(truth):
    rng = np.random.default_rng(0)
    kinship = DenseKinship(rng.binomial(2, 0.3, (400, 800)))
    values, vectors = np.linalg.eigh(kinship.matrix)
    rotated = rng.standard_normal(800) * np.sqrt(truth * np.maximum(values, 0) + 1 - truth)

    def deviance(share):
        variance = share * values + 1 - share
        return 800 * np.log(np.sum(rotated**2 / variance)) + np.log(variance).sum()

    exact = optimize.minimize_scalar(deviance, bounds=(0, 0.95), method="bounded").x
    trait = project_out(vectors @ rotated, intercept(800))
    assert estimate_heritability(kinship.times, trait, intercept(800), np.zeros((0, 800)), rng).share == pytest.approx(
        exact, abs=0.03
    )
