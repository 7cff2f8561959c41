"""Data that are no plain vector: images, complex values, and quantities with units."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lmec_scipy import curve_fit, fit

RANDOM = np.random.default_rng(6)
GRID = np.indices((4, 6)) * 1.0
PLANE = np.stack([GRID[0], GRID[1], np.ones((4, 6))], -1)
IMAGE = RANDOM.normal(PLANE @ [2, -1, 30], 0.3)
W = np.linspace(0, 3, 9)
WAVE = np.column_stack([np.exp(1j * W), 1j * W])
Z = WAVE @ [2, 0.5] + RANDOM.normal(0, 0.1, (9, 2)) @ [1, 1j]


def plane(grid, down, across, level):
    return down * grid[0] + across * grid[1] + level


def wave(w, height, drift):
    return height * np.exp(1j * w) + 1j * drift * w


def assert_regression(result, design, y, sigma):
    """Rows with a NaN are left out."""
    y, sigma = (each.ravel() for each in np.broadcast_arrays(y, sigma))
    kept = ~np.isnan(y)
    design, y = (design.reshape(y.size, -1) / sigma[:, None])[kept], (y / sigma)[kept]
    values, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    freedom = y.size - values.size
    assert_allclose(result.x, values, rtol=1e-6)
    assert result.degrees_of_freedom() == freedom
    covariance = squares / freedom * np.linalg.inv(design.T @ design)
    assert_allclose(result.covariance(), covariance, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("x", [GRID, list(GRID), tuple(np.ogrid[:4, :6])])
@pytest.mark.parametrize("jac", [None, lambda *_: PLANE, lambda *_: PLANE.reshape(24, 3)])
def test_an_image(x, jac):
    sigma = np.arange(1.0, 5)[:, None]
    result = fit(plane, x, IMAGE, sigma=sigma, jac=jac)
    assert_regression(result, PLANE, IMAGE, sigma)
    assert_allclose(result.predict(x), PLANE @ result.x)
    variance = np.einsum("ijk,kl,ijl->ij", PLANE, result.covariance(), PLANE)
    lower, upper = result.band(x, absolute_sigma=False)
    assert_allclose(upper - lower, 2 * 2.0796 * variance**0.5, rtol=1e-4)


def test_an_image_with_masked_pixels():
    masked = np.ma.masked_greater(IMAGE, 35)
    result = fit(plane, GRID, masked, nan_policy="omit")
    assert masked.mask.any()
    assert_regression(result, PLANE, masked.filled(np.nan), 1.0)
    (series,) = result._series()
    assert_allclose(series.residuals, masked.filled(np.nan) - PLANE @ result.x, atol=1e-12)


@pytest.mark.parametrize("sigma", [0.1, 0.1 + 0.3j, (1 + W) * (1 + 2j)])
@pytest.mark.parametrize("jac", [None, lambda w, *_: np.column_stack([np.exp(1j * w), 1j * w])])
def test_complex_data(sigma, jac):
    z = np.where(np.arange(9) == 4, np.nan, Z)
    result = fit(wave, W, z.tolist(), sigma=sigma, jac=jac, nan_policy="omit")
    parts = np.real(sigma) + 0 * W, (np.imag(sigma) if np.iscomplexobj(sigma) else sigma) + 0 * W
    design, y = np.array([WAVE.real, WAVE.imag]), [z.real, z.imag + 0 * z.real]
    assert_regression(result, design, y, parts)
    lower, upper = result.band(W, absolute_sigma=True)
    variance = np.einsum("ijk,kl,ijl->ij", design, result.covariance(absolute_sigma=True), design)
    assert_allclose((lower + upper) / 2, WAVE @ result.x)
    assert_allclose(upper - lower, 2 * 1.96 * ([1, 1j] @ variance**0.5), rtol=1e-4)


def test_a_complex_x():
    result = fit(lambda s, height, drift: height * np.exp(s) + drift * s, 1j * W, Z)
    assert_regression(result, np.array([WAVE.real, WAVE.imag]), [Z.real, Z.imag], 1.0)
    assert_allclose(result.predict([2j]), wave(2.0, *result.x))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"y": IMAGE.T}, r"returned shape \(4, 6\).*\(6, 4\)"),
        ({"sigma": np.ones(4)}, "`sigma` has shape"),
        ({"x_sigma": 1}, "real and 1-D"),
        ({"jac": lambda *_: PLANE.T}, "`jac` returned shape"),
        ({"y": np.where(GRID[0], IMAGE, np.nan)}, "nan_policy"),
        ({"model": wave, "x": W, "y": Z.real}, "complex"),
        ({"model": wave, "x": W, "y": Z, "jac": "cs"}, "'3-point'"),
    ],
)
def test_bad_shapes(arguments, words):
    with pytest.raises(ValueError, match=words):
        fit(**{"model": plane, "x": GRID, "y": IMAGE, **arguments})


@pytest.fixture(params=["astropy.units", "pint"])
def quantity(request):
    module = pytest.importorskip(request.param)
    return module.Quantity


def test_sigma_in_another_unit(quantity):
    y, sigma = quantity(Z.real, "m"), quantity(np.full(9, 5.0), "cm")
    result = fit(lambda x, level: level, W, y, sigma=sigma, absolute_sigma=True)
    assert_allclose(result.standard_errors(), 0.05 / 3)
    assert_allclose(curve_fit(lambda x, level: level, W, y, None, sigma, True)[1], 0.05**2 / 9)
    lower, upper = result.band([1.0], prediction=True, sigma=quantity(40.0, "mm"))
    assert_allclose(upper - lower, 2 * 1.96 * np.hypot(0.04, 0.05 / 3), rtol=1e-4)
    for same in list(sigma), quantity(25 * np.eye(9), "cm**2"):
        assert_allclose(
            fit(lambda x, level: level, W, y, None, same, True).covariance(), 0.05**2 / 9
        )
    with pytest.raises(ValueError, match="`sigma` is in s"):
        fit(lambda x, level: level, W, y, sigma=quantity(1.0, "s"))


def test_x_in_another_unit(quantity):
    x, y = quantity(W, "m"), 2 * W + Z.imag
    given, plain = (
        fit(lambda x, a: a * x, x, y, sigma=0.1, x_sigma=each)
        for each in (quantity(5.0, "cm"), 0.05)
    )
    assert_allclose(given.cost, plain.cost)
    assert_allclose(given.predict(quantity([50.0], "cm")), 0.5 * given.x)


def test_a_models_value_in_another_unit(quantity):
    result = fit(lambda x, level: quantity(level + 0 * x, "cm"), W, quantity(Z.imag, "m"))
    assert_allclose([result.x[0] / 100, result.predict([1.0])[0]], Z.imag.mean(), rtol=1e-6)


def test_a_deviation_on_a_scale_with_an_offset():
    quantity = pytest.importorskip("pint").Quantity
    y = quantity(Z.real, "degC")
    for sigma in quantity(1.0, "K"), quantity(1.0, "degC"), quantity(1.8, "degF"):
        result = fit(lambda x, level: level, W, y, sigma=sigma, absolute_sigma=True)
        assert_allclose(result.standard_errors(), 1 / 3)


@pytest.mark.parametrize("count", [2, 7])
def test_a_band_for_columns_over_one_x(count):
    def lines(x, slope):
        return np.column_stack([slope * x, -slope * x])

    x = np.arange(1.0, count + 1)
    y = lines(x, 2) + 0.01
    lower, upper = fit(lines, x, y, [1], 1, True).band([3.0, 5.0, 8.0])
    # The slope's variance is 1 / (2 sum x²).
    half_width = 1.959964 * np.array([[3.0], [5.0], [8.0]]) / np.sqrt(2 * x @ x)
    np.testing.assert_allclose((upper - lower) / 2, np.tile(half_width, 2), rtol=1e-5)
    with pytest.raises(ValueError, match="depends on the other x"):
        fit(lambda x, slope: lines(x.cumsum(), slope), x, lines(x.cumsum(), 2), [1]).band([0.5, 9])


def test_the_sigma_of_a_prediction_broadcasts():
    result = fit(plane, GRID, IMAGE, [1, 1, 1], 1, True)
    sigma = np.arange(1.0, 7)
    curve, new = (np.ptp(result.band(GRID, 0.95, each, sigma), axis=0) for each in (False, True))
    assert_allclose(new**2 - curve**2, np.tile((2 * 1.959964 * sigma) ** 2, (4, 1)), rtol=1e-5)
