import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxmhe
from tests import reference


@pytest.mark.parametrize("nu", [3, 1e9, np.inf])
def test_cost_is_the_negative_log_likelihood(nu):
    model, d = reference.plant(jaxmhe.StudentT(nu, 0.3)), np.array([0.4, -1.0])
    residuals = np.random.default_rng(0).standard_t(2, 15)
    residuals[[0, 4]] = np.nan
    *_, one = reference.regressions(model, residuals[1:], np.zeros((14, 2)), None)  # for its rows and spreads
    errors = (residuals[1:] / one.spreads - one.rows @ d)[one.measured]
    expected = (np.log(one.spreads[one.measured]) - stats.t.logpdf(errors, nu, scale=0.3)).sum()
    assert_allclose(jaxmhe.window_cost(model, residuals, d), expected)
    assert_allclose(jaxmhe.window_cost(model, residuals, d, [2, 4]), expected + (0.16 / 2 + 1 / 4) / 2)
