import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxmhe
from tests import reference
from tests.cli.commands import run


@pytest.mark.usefixtures("command_folder")
def test_the_picture_shows_every_estimator_and_rings_the_outlier(monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    run("demo")
    (left, right), model, u = saved[0].axes, reference.example2(), np.ones(60)
    lines = {line.get_label(): line for line in left.lines}
    kinds = {"influence": jaxmhe.InfluenceMHE, "exact": jaxmhe.ExactMHE, "least-squares": jaxmhe.LeastSquaresMHE}
    assert [text.get_text() for text in left.get_legend().get_texts()] == [*kinds, "truth", "measured", "outlier"]

    y, truth = lines["measured"].get_ydata(), lines["truth"].get_ydata()
    assert_allclose(lines["outlier"].get_xydata(), [[29, y[29]]])
    assert_allclose(y[29] - truth[29], -10)

    estimators = {name: kind(model, 3) for name, kind in kinds.items()}
    study = jaxmhe.monte_carlo(model, estimators, runs=2000, u=u, outliers={29: -10.0})
    for (name, estimator), errors in zip(estimators.items(), right.lines, strict=True):
        assert_allclose(lines[name].get_ydata(), estimator.filter(y, u).y, atol=1e-6)
        assert_allclose(errors.get_ydata(), study[name].mse, rtol=1e-6)
        assert lines[name].get_color() == errors.get_color()
