"""Each script in docs/examples runs as a program, and its answer is checked independently."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def run(name, *arguments):
    """The script's variables once it has ended."""
    with patch.object(sys, "argv", [name, *map(str, arguments)]):
        return SimpleNamespace(**runpy.run_path(str(EXAMPLES / name), run_name="__main__"))


def scipys(residuals, start):
    return optimize.least_squares(residuals, start, **TIGHT).x


def test_decay_matches_the_fit_with_its_height_eliminated():
    example = run("decay.py")
    rate, floor = scipys(lambda p: example.decay(example.t, 4 * p[0], *p) - example.y, [1, 1])
    assert_allclose(example.result.x, [4 * rate, rate, floor], rtol=1e-5)


def test_spectrum_matches_the_fit_with_one_area_eliminated():
    example = run("spectrum.py")

    def completed(p):
        return np.insert(p, 0, 2 * p[1])

    def residuals(p):
        return (example.doublet(example.wavelength, *completed(p)) - example.counts) / example.noise

    assert_allclose(example.result.x, completed(scipys(residuals, example.TRUTH[1:])), rtol=1e-5)


def test_circle_matches_the_fit_of_its_distances():
    example = run("circle.py")
    x0, y0 = scipys(lambda c: np.hypot(*(example.points - c[:, None])) - c[1], [1, 1])
    assert_allclose(example.result.x, [x0, y0, y0], rtol=1e-5)
    assert example.low < y0 < example.high


def test_reconciliation_matches_a_regression_on_the_free_flows():
    example = run("reconciliation.py")
    basis = linalg.null_space(example.BALANCES)
    design = basis[:-1] / example.SIGMA[:, None]
    inverse = basis @ np.linalg.pinv(design)
    assert_allclose(example.result.x, inverse @ (example.READINGS / example.SIGMA), rtol=1e-6)
    errors = example.result.standard_errors(absolute_sigma=True)
    assert_allclose(errors, np.linalg.norm(inverse, axis=1), rtol=1e-5)


def test_pose_graph_matches_scipy():
    example = run("pose_graph.py")
    start = example.TRUTH.ravel()[3:]
    poses = optimize.least_squares(lambda p: example.residuals(np.r_[0, 0, 0, p]), start).x
    assert_allclose(example.result.x, np.r_[0, 0, 0, poses], atol=1e-3)


def test_kinetics_matches_a_fit_of_the_closed_form():
    example = run("kinetics.py")

    def residuals(p):
        forming, decaying = np.exp(-np.outer(p[1:], example.TIMES))
        return p[0] * p[1] / (p[2] - p[1]) * (forming - decaying) - example.MEASURED

    assert_allclose(example.result.x, scipys(residuals, [2, 1.2, 0.3]), rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["decay", "spectrum", "circle", "kinetics", "counts", "image_cube"]
)
def test_pictures_are_saved(name, tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    run(f"{name}.py", tmp_path / "picture.png")
    pytest.importorskip("matplotlib.pyplot").close("all")
    assert (tmp_path / "picture.png").stat().st_size


def test_lorenz_recovers_the_parameters_and_the_trajectory(capsys):
    example = run("lorenz.py")
    fit, truth = example.fit, np.array([10, 28, 8 / 3])
    assert fit.success
    assert (abs(fit.x[-3:] - truth) < 4 * example.errors).all()
    assert (example.errors < 1e-3 * truth).all()

    states, (sigma, rho, beta) = fit.x[:-3].reshape(10_000, 3), fit.x[-3:]
    x, y, z = states[:-1].T
    field = np.column_stack([sigma * (y - x), rho * x - y - x * z, x * y - beta * z])
    assert_allclose(np.diff(states, axis=0), example.TIME_STEP * field, rtol=0, atol=1e-8)

    # Six unknowns are free: the first state and the parameters. What is left is chi-squared.
    freedom = states.size - 6
    assert abs(2 * fit.cost / example.NOISE**2 - freedom) < 4 * np.sqrt(2 * freedom)
    printed = capsys.readouterr().out
    assert all(f"{value:.5f}" in printed for value in fit.x[-3:])


def test_dask_workers_matches_a_fit_of_the_closed_form():
    pytest.importorskip("dask.distributed")
    example = run("dask_workers.py")

    def residuals(first):
        second, t = 2 - first, example.TIMES
        amount = first / (second - first) * (np.exp(-first * t) - np.exp(-second * t))
        return amount - example.MEASURED

    (first,) = optimize.least_squares(residuals, 1.3, **TIGHT).x
    assert example.result.success
    assert_allclose(example.result.x, [first, 2 - first], atol=1e-6)


def test_dask_operators_matches_a_fit_in_one_process():
    pytest.importorskip("dask.distributed")
    example = run("dask_operators.py")
    shards = map(example.load_shard, range(example.SHARDS))
    features, counts = map(np.concatenate, zip(*shards, strict=True))

    def completed(free):
        return np.append(free, 1 - free.sum())

    def residuals(free):
        return np.exp(features @ completed(free)) - counts

    expected = completed(optimize.least_squares(residuals, [0.0, 0.0], **TIGHT).x)
    assert example.result.success and example.result.nprod > 0
    assert_allclose(example.result.x, expected, atol=1e-6)


def test_jax_directions_match_block_coordinate_descent():
    pytest.importorskip("jax")
    example = run("jax_directions.py")

    # With its neighbours held, the best unit vector points along their pull and the datum's.
    expected = example.MEASURED.copy()
    for _ in range(500):
        for parity in (0, 1):
            padded = np.pad(expected, ((1, 1), (0, 0)))
            pull = example.MEASURED + example.SMOOTHING**2 * (padded[:-2] + padded[2:])
            expected[parity::2] = (pull / np.linalg.norm(pull, axis=1, keepdims=True))[parity::2]

    assert example.result.success and example.result.linear_solver == "sparse"
    assert_allclose(example.result.x, expected.ravel(), atol=1e-6)
