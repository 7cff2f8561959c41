"""Fits with no `p0`. The expected answer is SciPy's, started from the truth."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from lmec_scipy import curve_fit, fit

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
NANOMETRES = np.linspace(640, 670, 70)


def line(w, depth, centre, width, level):
    return level - depth * np.exp(-0.5 * ((w - centre) / width) ** 2)


def ringing(t, height, frequency, phase, time):
    return height * np.sin(frequency * t + phase) * np.exp(-t / time)


def arrhenius(kelvin, factor, barrier):
    return factor * np.exp(-barrier / kelvin)


def root(x, height, edge):
    """It is undefined at the default start."""
    return height * np.sqrt(x - edge)


def strict_root(x, height, edge):
    return np.array([height * math.sqrt(each - edge) for each in x])


JOBS = {
    "a line far from zero": (line, NANOMETRES, [3e-12, 656.3, 1.5, 8e-12]),
    "microseconds": (ringing, np.linspace(0, 2e-6, 90), [40, 2.1e7, 1, 9e-7]),
    "a huge factor": (arrhenius, np.linspace(290, 370, 25), [4e9, 7000]),
    "not finite": (root, np.linspace(0, 0.1, 20), [5, -0.02]),
    "raising": (strict_root, np.linspace(0, 0.1, 20), [5, -0.02]),
}


def simulated(model, x, truth):
    """Noisy data, and the curve that fits them best."""
    clean = model(x, *truth)
    y = clean + 0.02 * np.ptp(clean) * np.random.default_rng(1).standard_normal(x.size)
    found = optimize.least_squares(
        lambda q: (model(x, *(q * truth)) - y) / np.ptp(clean), np.ones(len(truth))
    )
    return y, model(x, *(found.x * truth))


def counted(model):
    def function(*arguments):
        function.calls += 1
        return model(*arguments)

    function.calls, function.__wrapped__ = 0, model
    return function


TRUTH = [3, 656.3, 1.5, 8]
DIP, BEST = simulated(line, NANOMETRES, TRUTH)


@pytest.mark.parametrize("name", JOBS)
def test_a_start_is_found_on_the_scales_of_the_data(name):
    model, x, truth = JOBS[name]
    y, best = simulated(model, x, truth)
    order = np.random.default_rng(2).permutation(x.size)
    result = fit(model, x[order], y[order])
    assert result.success
    assert_allclose(result.predict(x), best, atol=1e-3 * np.ptp(best))
    assert ("There was no p0" in str(result)) == ("restarts" in result)


def test_the_report_gives_a_start_that_repeats_the_fit():
    result = fit(line, NANOMETRES, DIP)
    assert "There was no p0" in str(result) and "This fit is from [" in " ".join(
        str(result).split()
    )
    assert_array_equal(fit(line, NANOMETRES, DIP, result.restarted_from).x, result.x)


def test_the_defaults_of_the_signature_come_first():
    def hinted(w, depth=2, centre=655, width=2, level=7):
        return line(w, depth, centre, width, level)

    result = fit(hinted, NANOMETRES, DIP)
    assert result.restarts == 1 and list(result.restarted_from) == [2, 655, 2, 7]
    assert_allclose(result.predict(), BEST, atol=1e-4)


def test_a_fit_that_ends_well_pays_nothing():
    x = np.linspace(2, 5, 30)
    y, given, left_out = simulated(root, x, [2, 1.3])[0], counted(root), counted(root)
    assert_array_equal(curve_fit(given, x, y, [1, 1])[0], curve_fit(left_out, x, y)[0])
    assert left_out.calls == given.calls


@pytest.mark.parametrize("p0", [[1, 1, 1, 1], np.ones(4), {"depth": 1}])
def test_a_given_start_is_kept_however_poor(p0):
    result = fit(line, NANOMETRES, DIP, p0)
    assert "restarts" not in result and result.params["centre"] == 1


def test_ones_only_count_the_parameters_of_a_model_that_names_none():
    def unnamed(w, *p):
        return line(w, *p)

    assert_allclose(fit(unnamed, NANOMETRES, DIP, np.ones(4)).predict(), BEST, atol=1e-4)
    assert "restarts" not in fit(unnamed, NANOMETRES, DIP, [1, 1, 1, 2])


def test_the_search_respects_bounds_and_fixed_values():
    def guarded(w, depth, centre, width, level):
        seen.append((depth >= 0, 0.1 <= width <= 10, level == 8))
        return line(w, depth, centre, width, level)

    seen, bounds = [], {"depth": (0, None), "width": (0.1, 10)}
    result = fit(guarded, NANOMETRES, DIP, bounds=bounds, fixed={"level": 8})
    expected = optimize.curve_fit(lambda w, *p: line(w, *p, 8), NANOMETRES, DIP, TRUTH[:3])[0]
    assert np.all(seen)
    assert_allclose(result.x[:3], expected, rtol=1e-5)


@pytest.mark.parametrize("more", [{"x_sigma": 1e-3}, {"starts": 3}, {"loss": "soft_l1"}])
def test_other_kinds_of_fit_find_a_start_too(more):
    assert_allclose(fit(line, NANOMETRES, DIP, **more).predict(), BEST, atol=1e-3)


def test_an_image_finds_its_start():
    def spot(grid, height, row, column, width):
        return height * np.exp(-((grid[0] - row) ** 2 + (grid[1] - column) ** 2) / (2 * width**2))

    grid, truth = np.indices((14, 16)) + 100.0, [900, 105.2, 109.1, 2.5]
    assert_allclose(np.abs(fit(spot, grid, spot(grid, *truth)).x), truth, rtol=1e-6)


def test_complex_data_find_their_start():
    def relaxation(w, series, parallel, time):
        return series + parallel / (1 + 1j * w * time)

    w, truth = np.logspace(7, 11, 25), [20, 250, 4e-10]
    assert_allclose(fit(relaxation, w, relaxation(w, *truth)).x, truth, rtol=1e-6)


def test_counts_find_a_start_where_the_default_has_no_mean():
    counts = np.random.default_rng(3).poisson(line(NANOMETRES, -200, 656.3, 1.5, 5))
    result = fit(lambda w, a, m, s, b: line(w, -a, m, s, b - 2), NANOMETRES, counts, loss="poisson")
    assert abs(result.params["m"] - 656.3) < 4 * result.standard_errors("m")[0] < 0.3


def test_a_wrong_model_keeps_its_answer_and_says_that_no_start_did_better():
    x = np.linspace(-1, 2, 30)
    result = fit(lambda x, a, b: a * x + b, x, x**2)
    assert_allclose(result.x, np.polyfit(x, x**2, 1), rtol=1e-6)
    assert result.restarted_from is None and "did no better" in " ".join(str(result).split())


def test_the_budget_covers_the_search():
    model = counted(line)
    result = fit(model, NANOMETRES, DIP, max_nfev=60)
    plain = counted(line)
    fit(plain, NANOMETRES, DIP, np.ones(4), max_nfev=60)
    assert result.success and plain.calls < model.calls <= plain.calls + 60


def test_an_interrupt_during_the_search_keeps_the_first_fit():
    def impatient(w, depth, centre, width, level):
        if centre > 600:
            raise KeyboardInterrupt
        return line(w, depth, centre, width, level)

    with pytest.raises(KeyboardInterrupt) as caught:
        fit(impatient, NANOMETRES, DIP)
    assert_allclose(caught.value.result.predict(), DIP.mean())


def test_a_model_that_is_defined_nowhere_raises_its_own_error():
    with pytest.raises(ValueError, match="returned shape"):
        fit(lambda x, a: a * x[:3], NANOMETRES, DIP)
