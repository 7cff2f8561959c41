"""``derivatives="jax"``, against closed forms and derivatives written by hand."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint, minimize
from scipy.sparse.linalg import LinearOperator

from lmec_scipy import fit, least_squares, lmec
from lmec_scipy._derivatives.jax_models import JaxModel, JaxRows
from lmec_scipy._derivatives.protocol import Accuracy
from lmec_scipy._problem.functions import Differencing, Function
from lmec_scipy._problem.variables import Variables

jax = pytest.importorskip("jax")
jnp = jax.numpy

JAX = {"derivatives": "jax"}
T = np.linspace(0.5, 3, 12)


def provider(fun, x):
    function = Function("`fun`", fun, None, (), Variables(x, None), Differencing(**JAX))
    function.values(x)
    return function.derivatives


def jacobian(derivatives, x):
    return derivatives.jacobian(x, None, x, Accuracy.FORWARD)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def test_a_scalar_problem_in_double_precision_with_a_fixed_variable():
    # The largest product of three numbers whose sum is 1, with the last held at 0.1.
    result = minimize(
        lambda x, sign: sign * jnp.log(x).sum(),
        [0.2, 0.6, 0.1],
        args=(-1.0,),
        method=lmec,
        bounds=[(1e-3, 1), (1e-3, 1), (0.1, 0.1)],
        constraints={"type": "eq", "fun": lambda x: [x.sum() - 1]},
        options=JAX | {"tol": 1e-12},
    )
    assert result.success and jnp.zeros(1).dtype == np.float32
    assert_allclose(result.x, [0.45, 0.45, 0.1], atol=1e-12)
    assert_allclose(result.jac, -1 / result.x, rtol=1e-13)


def test_new_data_are_seen_and_nothing_is_compiled_again(caplog):
    def solved(data, shift):
        return least_squares(lambda x: jnp.exp(x) - data - shift, [0.0, 0.0], **JAX).x

    assert_allclose(solved(np.array([1.0, 2.0]), 0.5), np.log([1.5, 2.5]))
    with jax.log_compiles():
        assert_allclose(solved(np.array([3.0, 4.0]), 0.25), np.log([3.25, 4.25]))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


def test_an_untraceable_function_is_named_and_can_be_differenced():
    def unit(x):
        return np.hypot(*np.asarray(x))

    def solved(**how):
        circle = NonlinearConstraint(unit, 1, 1, **how)
        return least_squares(lambda x: x - np.array([5, 12]), [1, 0], constraints=[circle], **JAX)

    with pytest.raises(TypeError, match=r"constraints\[0\].*jax.numpy"):
        solved()
    assert_allclose(solved(jac="3-point").x, [5 / 13, 12 / 13], atol=1e-7)


def test_a_pattern_with_a_long_row_widens_when_a_branch_changes():
    def fun(x):
        return jnp.append(x[:-1] ** 2 + jnp.maximum(x[1:] - 2, 0), x @ x)

    x = np.linspace(0.5, 1, 300)
    derivatives = provider(fun, x)
    for point in x, 3 * x:
        exact = np.diag(2 * point) + np.diag(point[1:] > 2, 1)
        exact[-1] = 2 * point
        found = jacobian(derivatives, point)
        assert sp.issparse(found)
        assert_allclose(found.toarray(), exact, rtol=1e-14)


def test_a_given_pattern_is_used():
    roots = np.arange(1.0, 4.0)
    result = least_squares(lambda x: x**2 - roots**2, np.ones(3), jac_sparsity=np.eye(3), **JAX)
    assert_allclose(result.jac.toarray(), np.diag(2 * roots), rtol=1e-9)


def test_a_kept_pattern_is_not_used_for_other_indices():
    x = np.linspace(1, 2, 200)
    for seed in range(2):
        order = np.random.default_rng(seed).permutation(x.size)
        found = jacobian(provider(lambda x, order=order: x[order] ** 2, x), x)
        assert found.nnz == x.size
        assert_allclose(found.toarray(), np.diag(2 * x)[order])


def test_the_hessian_of_a_chain_is_sparse():
    x, weights = np.linspace(1, 2, 250), np.linspace(3, 4, 249)
    found = provider(lambda x: x[1:] * x[:-1], x).hessian(x, weights)
    assert sp.issparse(found)
    assert_allclose(found.toarray(), np.diag(weights, 1) + np.diag(weights, -1))


def test_a_large_dense_jacobian_comes_as_products():
    x = np.linspace(1, 2, 1500)
    found = jacobian(provider(lambda x: jnp.cumsum(x**2), x), x)
    assert isinstance(found, LinearOperator)
    assert_allclose(found @ x, np.cumsum(2 * x * x))
    assert_allclose(found.T @ x, 2 * x * np.cumsum(x[::-1])[::-1])


def test_a_function_with_only_one_mode_of_differentiation():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, w: (3 * x**2 * w,))

    def doubled(x):
        return jax.lax.while_loop(lambda total: total < 10, lambda total: 2 * total, x.sum())

    x = np.array([1.0, 2.0])
    assert_allclose(jacobian(provider(cube, x), x), np.diag([3, 12]))
    derivatives = provider(doubled, x)
    assert_allclose(jacobian(derivatives, x), [[4, 4]])
    assert derivatives.hessian is None


def test_a_fit_with_a_constraint_by_name():
    product = {"type": "eq", "fun": lambda p: p["height"] * p["rate"] - 1.5}
    result = fit(decay, T, 3 * np.exp(-T / 2), constraints=product, **JAX)
    assert_allclose(result.x, [3, 0.5], rtol=1e-9)
    assert_allclose(result.predict(T + 1), 3 * np.exp(-(T + 1) / 2), rtol=1e-9)


def test_a_model_follows_an_x_that_is_changed_in_place():
    model, t = pickle.loads(pickle.dumps(JaxModel(decay, "`model`"))), T.copy()
    for _ in range(2):
        fall = np.exp(-0.5 * t)
        assert_allclose(model.jac(t, 3.0, 0.5), np.c_[fall, -3 * t * fall], rtol=1e-14)
        t += 1


def test_a_function_of_each_row():
    rows, points = JaxRows(lambda z: [z[0] * z[1], z[1]], "`rhs`", 2), T.reshape(6, 2)
    assert_allclose(rows.values(points), np.c_[points.prod(axis=1), points[:, 1]])
    assert_allclose(rows.jacobians(points), [[[b, a], [0, 1]] for a, b in points])


def test_jax_is_not_imported_unless_asked_for():
    script = (
        "import sys, lmec_scipy; lmec_scipy.least_squares(abs, 1); sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
