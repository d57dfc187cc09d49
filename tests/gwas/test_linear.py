import numpy as np
import pytest

from calgwas.gwas.linear import positive_inverse


def test_the_inverse_from_a_lower_triangle_is_numpys():
    rows = np.random.default_rng(0).standard_normal((150, 400))
    matrix = rows @ rows.T / 400
    np.testing.assert_allclose(positive_inverse(np.tril(matrix)), np.linalg.inv(matrix), atol=1e-4)


def test_a_matrix_that_is_not_positive_definite_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        positive_inverse(np.array([[1.0, 0], [2, 1]]))
