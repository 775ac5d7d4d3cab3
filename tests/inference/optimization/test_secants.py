import numpy as np
import pytest

from rpickle_fd.inference.optimization.hessians import SecantPairs, apply_bfgs_inverse


@pytest.mark.parametrize("seed", range(5))
def test_a_corrected_inverse_is_exact_on_the_latest_products_and_stays_positive(seed):
    rng = np.random.default_rng(seed)
    size, inflation = 12, 10.0 ** rng.uniform(0, 3)
    grams = [half @ half.T for half in rng.standard_normal((3, size, size)) * np.logspace(0, 3, size)]
    old = np.linalg.inv(inflation * np.eye(size) + grams[0])
    directions = rng.standard_normal((2, 4, size)) * 10.0 ** rng.uniform(-8, 8, (2, 4, 1))
    directions[:, 3] = 3 * directions[:, 0]  # Rounding makes CG repeat itself.
    secant_pairs = [
        SecantPairs([(each, gram @ each) for each in some]) for gram, some in zip(grams[1:], directions, strict=True)
    ]

    inverse = apply_bfgs_inverse(lambda right, _: old @ right, secant_pairs, np.eye(size), inflation)
    for direction in directions[1]:
        back = inverse @ (inflation * direction + grams[2] @ direction)
        assert np.linalg.norm(back - direction) < 1e-7 * np.linalg.norm(direction)
    assert np.allclose(inverse, inverse.T, atol=1e-9 * abs(inverse).max())
    assert np.linalg.eigvalsh(inverse).min() > 0
