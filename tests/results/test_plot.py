import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, minimize

from lmec_scipy import fit, fit_implicit, least_squares, lmec, plot

CIRCLE = NonlinearConstraint(lambda x: x @ x, 1, 1)


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    from matplotlib import pyplot

    yield pyplot
    pyplot.close("all")


def test_panels_show_the_history(pyplot, tmp_path):
    result = least_squares(lambda x: x - [3, 4], [2, 0], constraints=CIRCLE)
    figure = plot.convergence(result)
    keys = "fun", "constr_violation", "optimality", "gamma"
    for panel, key in zip(figure.axes, keys, strict=True):
        assert_array_equal(panel.lines[0].get_ydata(), result.history[key])
        assert panel.get_yscale() == "log"
    figure.savefig(tmp_path / "run.png")


def test_runs_share_axes_and_negative_values_show(pyplot):
    figure = plot.convergence(least_squares(lambda x: np.exp(x) - 2, [3.0]), label="free")
    assert [panel.get_yscale() for panel in figure.axes[:2]] == ["log", "linear"]
    scalar = minimize(np.sum, [1.0, 0.0], method=lmec, constraints=CIRCLE)
    assert plot.convergence(scalar, figure.axes, label="circle") is figure
    assert [panel.get_yscale() for panel in figure.axes[:2]] == ["linear", "log"]
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["free", "circle"]


def test_another_solvers_result_is_refused():
    with pytest.raises(TypeError, match="must come from `lmec`"):
        plot.convergence(minimize(lambda x: x @ x, [1.0]))


def test_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="Plots need matplotlib"):
        plot.convergence(least_squares(lambda x: x - 1, 0.0))


@pytest.mark.parametrize("scale", ["log", "symlog", "asinh"])
def test_any_scale_of_iterations(pyplot, scale):
    axes = pyplot.subplots(4, subplot_kw={"xscale": scale})[1]
    plot.convergence(least_squares(lambda x: np.exp(x) - 2, [3.0]), axes).canvas.draw()


X, Y = np.array([3.0, 0, 1, 2, 5]), np.array([7.2, 0.8, 3.1, 4.7, 11.1])


def line(x, slope, intercept):
    return slope * x + intercept


def curve_of(panel):
    return next(each for each in panel.lines if each.get_label() == "Fit").get_data()


def test_a_fit_has_its_curve_band_and_residuals(pyplot):
    best = np.polyfit(X, Y, 1)
    top, bottom = plot.fit(fit(line, X, Y, sigma=0.5)).axes
    x, y = curve_of(top)
    assert (x[0], x[-1]) == (0, 5) and (np.diff(x) > 0).all()
    assert_allclose(y, line(x, *best), atol=1e-6)
    assert_allclose(bottom.lines[-1].get_ydata(), (Y - line(X, *best)) / 0.5, atol=1e-6)
    assert "95 % band" in [text.get_text() for text in top.get_legend().texts]


def test_a_model_that_works_only_on_its_own_x(pyplot):
    top, _ = plot.fit(fit(lambda x, a, b: a * x + b * np.ones(5), X, Y)).axes
    x, y = curve_of(top)
    assert_allclose([x, y], [np.sort(X), line(np.sort(X), *np.polyfit(X, Y, 1))], atol=1e-6)


def test_several_predictors_and_dates(pyplot):
    figure = plot.fit(fit(lambda x, a, b: a * x[0] + b * x[1], [X, X**0], Y))
    assert figure.axes[1].get_xlabel() == "Observation"
    months = X.astype(int).astype("datetime64[M]")
    figure = plot.fit(fit(line, months, Y))
    figure.canvas.draw()
    assert curve_of(figure.axes[0])[0][-1] == np.datetime64("1970-06-01")


def test_a_relation_and_a_failure(pyplot):
    result = fit_implicit(lambda q, a, b: line(q[0], a, b) - q[1], [X, Y], sigma=[0.1, 0.2])
    top, bottom = plot.fit(result).axes
    assert top.collections and bottom.get_ylabel() == "Distance / σ"
    assert "failed" in plot.fit(fit(line, X, Y, maxiter=0)).axes[0].get_title()


def test_a_picture_needs_the_model_and_the_data():
    with pytest.raises(TypeError, match="must come from `fit`"):
        plot.fit(least_squares(lambda x: x - 1, 0.0))
    with pytest.raises(ValueError, match="pickled"):
        plot.fit(pickle.loads(pickle.dumps(fit(line, X, Y))))
