"""Telling an input that acts within the sample from one that a controller sets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxmhe
from experiments.identification.feedthrough import CASES, verdicts
from jaxmhe.learning.feedthrough import Timing


@pytest.mark.parametrize("name", CASES)
def test_feedthrough_is_mostly_found_and_nothing_else_is_taken_for_it(name):
    direct = verdicts(CASES[name], seeds=12)[Timing.DIRECT]
    assert direct >= 7 if name.startswith("feedthrough") else direct == 0


def test_the_search_finds_an_input_that_acts_at_once():
    random = np.random.default_rng(0)
    u = random.normal(size=30).repeat(10) * 5
    fit = jaxmhe.fit(lfilter([0.8], [1, -0.5], u) + lfilter([1], [1, -0.5], random.normal(size=300)), u)
    assert fit.orders.delay == (0,)
    assert_allclose([*fit.model.a, *np.ravel(fit.model.b)], [1, -0.5, 0.8], atol=0.05)


def test_where_the_data_cannot_tell_the_fit_names_the_flag():
    y, u = CASES["PI control"](np.random.default_rng(0))
    fit = jaxmhe.fit(y[:, 0], u)
    assert fit.orders.delay != (0,)
    assert "--delay 0" in fit.summary()
