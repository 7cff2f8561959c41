"""Each script in docs/examples runs as a program, and its answer is checked independently."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def run(name):
    """The script's variables once it has ended."""
    return SimpleNamespace(**runpy.run_path(str(EXAMPLES / name), run_name="__main__"))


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


def test_jax_operators_matches_block_coordinate_descent():
    pytest.importorskip("jax")
    example = run("jax_operators.py")

    # With its neighbours held, the best unit vector points along their pull and the datum's.
    expected = example.MEASURED.copy()
    for _ in range(500):
        for parity in (0, 1):
            padded = np.pad(expected, ((1, 1), (0, 0)))
            pull = example.MEASURED + example.SMOOTHING**2 * (padded[:-2] + padded[2:])
            expected[parity::2] = (pull / np.linalg.norm(pull, axis=1, keepdims=True))[parity::2]

    assert example.result.success and example.result.nprod > 0
    assert_allclose(example.result.x, expected.ravel(), atol=1e-6)
