import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import NonlinearConstraint, minimize

from lmec_scipy import least_squares, lmec, plot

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
