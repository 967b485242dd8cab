import numpy as np
import pytest
from rivers import flood_river

from hydro_env.uncertainty.noise import keys_of
from policies.core.sampling import WetYears, wet_strata


def test_floods_get_more_than_their_share_and_the_weights_undo_that():
    case = flood_river()
    process = case.process()
    peaks = process.draw(keys_of(range(200_000)))[0][1:].max((0, 1))
    keys, weights = WetYears(process, 0).sample(4000, np.random.default_rng(0))
    own, rare = process.draw(keys)[0][1:].max((0, 1)), np.quantile(peaks, 0.99)
    assert (own > rare).mean() > 0.1 and keys.min() >= 2**63
    assert weights[own > rare].sum() == pytest.approx(0.01, rel=0.15)
    assert weights @ own == pytest.approx(peaks.mean(), rel=0.02)


@pytest.mark.parametrize(("size", "count"), [(500, 4), (1000, 50), (3, 8), (1, 1)])
def test_strata_hold_every_rank_once_and_shrink(size, count):
    strata = wet_strata(size, count)
    assert np.concatenate(strata).tolist() == list(range(size)) and len(strata) <= count
    assert len(strata[-1]) <= size / len(strata) <= len(strata[0])
