import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxmhe
from tests import reference


def test_outliers_and_gaps_are_marked_and_labels_stay_text():
    y = np.sin(np.arange(40.0))
    y[10], y[20:23] = 9, np.nan
    found, figure = jaxmhe.KalmanFilter(reference.example2(), 0.0).filter(y, np.zeros(40)), Figure()
    time = np.datetime64("2024-01-01T00") + np.arange(40)
    ax = jaxmhe.plot.estimate(found, time, label=r"$\nonsense{$", ax=figure.subplots())
    figure.savefig(io.BytesIO())
    assert ax.get_legend_handles_labels()[1] == ["measured", "estimate", "outlier", "gap"]
    assert_allclose(ax.lines[2].get_ydata(), [9])
    assert_allclose(ax.lines[1].get_ydata(), found.y)
    with pytest.raises(ValueError, match="40 samples"):
        jaxmhe.plot.estimate(found, time[1:], ax=ax)


def test_a_forecast_follows_its_history():
    found = jaxmhe.Forecast(np.array([1.0, 2]), np.array([0.0, 0]), np.array([2.0, 4]), np.array(0.8))
    ax = jaxmhe.plot.forecast(found, [5, 6, 7], ax=Figure().subplots())
    assert ax.lines[1].get_xydata().tolist() == [[3, 1], [4, 2]]
    assert ax.collections[0].get_label() == "80% interval"


def test_a_long_dirty_record_is_thinned_and_its_axis_follows_the_result():
    signal, spike = np.sin(np.arange(100_000) / 1000), np.arange(100_000) % 3 == 0
    y, none = np.where(spike, 1e20, signal), np.zeros(100_000)
    parts = y, signal, signal, signal - 0.1 * spike, signal + 0.1 * spike, 1.0 * spike, none, none > 0
    ax = jaxmhe.plot.cleaned(jaxmhe.Cleaned(*parts, 0.9, None, (), none, None))
    ax.figure.savefig(io.BytesIO())
    pyplot.close(ax.figure)
    assert len(ax.figure.axes) == 2
    assert ax.get_legend_handles_labels()[1] == ["measured", "cleaned", "replaced", "90% interval"]
    assert_allclose(ax.get_ylim(), [-1.25, 1.25], atol=0.05)
    drawn = ax.lines[1].get_ydata()
    assert (len(drawn) < 20_000, drawn.min(), drawn.max()) == (True, signal.min(), signal.max())
    assert ax.lines[1].get_zorder() > ax.lines[2].get_zorder()
