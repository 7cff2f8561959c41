import pickle
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import NonlinearConstraint, minimize

from lmec_scipy import fit, fit_global, fit_implicit, least_squares, lmec, plot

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


@pytest.mark.parametrize(
    "model",
    [
        lambda x, a, b: a * np.cumsum(x) + b,
        lambda x, a, b: a * np.array([{0: 4, 1: 3, 2: 9, 3: 1, 5: 2}[each] for each in x]) + b,
    ],
)
def test_a_model_that_is_not_pointwise_is_drawn_at_the_data(pyplot, model):
    x, y = curve_of(plot.fit(fit(model, X, model(X, 2, 1))).axes[0])
    assert_allclose([x, y], [np.sort(X), model(X, 2, 1)[np.argsort(X)]], atol=1e-6)


def test_periods_durations_intervals_and_labels_get_their_places(pyplot):
    pd = pytest.importorskip("pandas")
    quarters = pd.period_range("2021Q1", periods=5, freq="Q")
    for x, places in (
        (pd.Series(quarters), np.arange("2021-01", "2022-02", 3, dtype="M8[M]").astype("M8[D]")),
        (pd.to_timedelta(X, unit="h"), X),
        (pd.interval_range(0, 5), np.arange(5) + 0.5),
        (pd.Series(list("babca")), [0, 1, 0, 2, 1]),
    ):
        top, bottom = plot.fit(fit(lambda x, a: a * X, x, Y)).axes
        assert_array_equal(np.array(list(top.containers[0].lines[0].get_xdata())), places)
    assert [text.get_text() for text in bottom.get_xticklabels()] == ["b", "a", "c"]


def test_an_image_is_drawn_beside_its_fit_and_residuals(pyplot):
    rows, columns = grid = np.indices((4, 6))
    wiggle = 0.1 * (-1.0) ** (rows + columns)  # It is orthogonal to the plane.
    result = fit(lambda q, a, b: a * q[0] + b * q[1], grid, 2 * rows - columns + wiggle)
    shown = [panel.images[0].get_array() for panel in plot.fit(result).axes]
    assert_allclose(shown, [2 * rows - columns + wiggle, 2 * rows - columns, wiggle], atol=1e-6)


def test_complex_data_have_both_parts_and_their_plane(pyplot):
    result = fit(lambda x, radius: radius * np.exp(1j * x), X, 2 * np.exp(1j * X))
    top, _, plane = plot.fit(result).axes
    parts = [bars.lines[0].get_ydata().astype(float) for bars in top.containers]
    assert_allclose(parts, [2 * np.cos(X), 2 * np.sin(X)])
    assert_allclose(np.hypot(*curve_of(plane)), 2)


def test_a_few_columns_of_y_are_so_many_curves(pyplot):
    y = np.column_stack([2 * X, -X])
    top, _ = plot.fit(fit(lambda x, a, b: np.outer(x, [a, b]), X, y)).axes
    assert_allclose([bars.lines[0].get_ydata().astype(float) for bars in top.containers], y.T)


def test_a_profile_is_drawn_with_its_parabola_and_levels(pyplot):
    figure = plot.profile(fit(line, X, Y, sigma=0.5, absolute_sigma=True))
    assert [panel.get_xlabel() for panel in figure.axes] == ["slope", "intercept"]
    traced, parabola, _, level = figure.axes[0].lines
    for x, y in traced.get_data(), parabola.get_data():
        assert_allclose(y, (x - np.polyfit(X, Y, 1)[0]) ** 2 * 5 * X.var() / 0.25, atol=1e-4)
    assert_allclose(level.get_ydata(), 3.8415, rtol=1e-4)


def test_a_label_may_start_with_an_underscore(pyplot):
    figure = plot.convergence(fit(line, X, Y), label="_cold")
    assert figure.axes[0].get_legend().texts[0].get_text().strip() == "_cold"


def test_many_data_sets_give_way_to_a_few_and_the_worst(pyplot):
    ys = [line(X, 2, k) + (k == 7) * (X == 2) for k in range(12)]
    result = fit_global(line, [X] * 12, ys, shared=["slope"])
    overview, *panels = plot.fit(result, level=None).axes
    assert np.argmax(overview.containers[0].lines[0].get_ydata()) == 7
    assert len(panels) == 12 and panels[6].get_title() == "set 7"
    top, _ = plot.fit(result, pyplot.subplots(2)[1], panels="set 4").axes
    assert_array_equal(top.containers[0].lines[0].get_ydata(), ys[4])
    with pytest.raises(ValueError, match="`panels` has 12"):
        plot.fit(result, panels=[0, 12])
    with pytest.raises(ValueError, match="must hold 24 Axes"):
        plot.fit(result, pyplot.subplots(2)[1])


def test_the_manuals_pictures(pyplot, monkeypatch):
    saved = {}
    monkeypatch.setattr(pyplot.Figure, "savefig", lambda figure, name: saved.update({name: figure}))
    runpy.run_path(str(Path(__file__).parents[2] / "docs" / "examples" / "pictures.py"))
    assert [len(saved[f"{name}.png"].axes) for name in ("profile", "complex", "image")] == [3, 3, 3]
