import numpy as np

from hydro_env.uncertainty.marginals import exponentiate


def test_it_is_numpys_exponential_to_the_last_bits():
    random = np.random.default_rng(0)
    values = np.r_[random.uniform(-708, 709, 100_000), random.normal(3, 5, 100_000), 0]
    expected = np.exp(values)
    exponentiate(values)
    np.testing.assert_array_max_ulp(values, expected, 2)
    assert values[-1] == 1


def test_its_ends():
    values = np.array([-np.inf, -800, 800, np.inf, np.nan])
    exponentiate(values)
    np.testing.assert_array_equal(values, [0, 0, np.inf, np.inf, np.nan])
