"""`patch_scipy`: what it replaces, what it restores, and what each method's callers get back."""

import inspect
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from solving import Recorded, ineq

from lmec_scipy import patch_scipy

NAMES = "minimize", "fmin_slsqp", "least_squares", "curve_fit"
METHODS = "SLSQP", "trust-constr"
TARGET, START, NEAREST = np.array([3.0, 4.0]), [0.5, 0.1], [0.6, 0.8]
DISC = so.NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
T = np.linspace(0, 4, 9)
Y = 2 * np.exp(-0.7 * T) + 0.02 * np.cos(5 * T)


def cost(x):
    return np.sum((x - TARGET) ** 2)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def project(method="SLSQP", **keywords):
    return so.minimize(cost, START, method=method, **{"constraints": DISC, **keywords})


def functions():
    return [getattr(so, name) for name in NAMES]


def ours(result):
    return "history" in result


@pytest.fixture
def swapped():
    with patch_scipy():
        yield


@pytest.fixture
def library(monkeypatch):
    def imported():
        module = ModuleType("a_library")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        exec("from scipy.optimize import minimize as solve", vars(module))
        return module

    return imported


def test_scipy_is_restored_even_after_an_error():
    before = functions()
    with pytest.raises(ZeroDivisionError), patch_scipy():
        assert not set(functions()) & set(before)
        so.minimize(lambda x: 1 // 0, START, method="SLSQP")
    assert functions() == before


@pytest.mark.parametrize("first", [0, 1])
def test_swaps_nest_and_may_be_undone_in_any_order(first):
    before, swaps = functions(), [patch_scipy(), patch_scipy()]
    swaps[first].undo()
    swaps[first].undo()
    still = ours(project())
    swaps[1 - first].undo()
    assert still and functions() == before and not ours(project())


def test_a_name_imported_before_the_swap_follows_it(library):
    module = library()
    with patch_scipy():
        assert ours(module.solve(cost, START, method="slsqp"))
    assert module.solve is so.minimize


def test_a_function_taken_during_the_swap_goes_back_to_scipy(library):
    with patch_scipy():
        module, kept = library(), so.minimize
        assert pickle.loads(pickle.dumps(kept)) is kept
    assert module.solve is so.minimize and not ours(kept(cost, START, method="SLSQP"))
    with patch_scipy():
        assert ours(kept(cost, START, method="SLSQP"))


def test_functions_pickle_whenever_they_were_taken():
    before = functions()
    with patch_scipy():
        during = functions()
        stored = pickle.dumps([before, during])
        assert pickle.loads(stored) == [before, during]
        assert list(map(inspect.signature, during)) == list(map(inspect.signature, before))
        assert [each.__code__ for each in during] == [each.__code__ for each in before]
    assert pickle.loads(stored) == pickle.loads(pickle.dumps([before, during])) == [before] * 2
    assert b"lmec" not in stored


def test_swaps_from_many_threads_restore_scipy():
    def job(_):
        with patch_scipy():
            return ours(so.minimize(cost, TARGET, method="SLSQP"))

    before, interval = functions(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(5) as pool:
            assert all(pool.map(job, range(20)))
    finally:
        sys.setswitchinterval(interval)
    assert functions() == before


def test_a_method_that_is_not_swapped_warns_at_the_callers_line():
    def place():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.filterwarnings("always", module=__name__)
            so.minimize(cost, START, method="Powell", options={"speed": 9})
        return [(each.filename, each.lineno, str(each.message)) for each in caught]

    expected = place()
    with patch_scipy():
        assert place() == expected != []


def test_only_the_named_methods_are_swapped(swapped):
    assert ours(project(None)) and ours(project("Trust-Constr"))
    assert not ours(project(None, constraints=(), bounds=[(0, 1)] * 2))
    assert not ours(project("Powell", constraints=[]))
    assert so.minimize(cost, START, method=lambda *_, **__: "custom") == "custom"
    with pytest.raises(TypeError, match="minimize.*unexpected keyword"):
        project(maxiter=3)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_other_methods_keep_the_solvers_that_they_use_inside():
    def runs():
        line, fun = so.LinearConstraint([1, 1], -np.inf, 0.2), Recorded(cost)
        so.minimize(fun, START, method="COBYLA", constraints=line, options={"maxiter": 10})
        so.differential_evolution(
            fun, [(-1, 1)] * 2, constraints=line, seed=0, maxiter=1, popsize=3
        )
        return fun.points

    expected = runs()
    with patch_scipy():
        assert np.array_equal(runs(), expected)


def test_global_optimisers_run_their_local_method_here(swapped):
    box, disc, seen = [(-1, 1)] * 2, ineq(lambda x: 1 - x @ x), []
    local = {"method": "SLSQP", "bounds": box, "constraints": disc}
    hopped = so.basinhopping(cost, START, 2, minimizer_kwargs=local, seed=0)
    assert ours(hopped.lowest_optimization_result)

    def note(intermediate_result):
        seen.append("lagrangian_grad" in intermediate_result)

    sampled = so.shgo(cost, box, constraints=disc, minimizer_kwargs={"callback": note})
    assert seen and all(seen)
    assert_allclose([hopped.x, sampled.x], [NEAREST] * 2, atol=1e-6)
    local = {"method": "SLSQP", "bounds": box}
    annealed = so.dual_annealing(cost, box, maxiter=3, minimizer_kwargs=local, seed=0)
    assert_allclose(annealed.x, [1, 1])


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bounds", [None, [(0, 2)] * 2])
@pytest.mark.parametrize("lower", [-np.inf, 1])
def test_a_result_has_the_fields_of_its_method(method, bounds, lower):
    rows = [so.NonlinearConstraint(DISC.fun, lower, 1), so.LinearConstraint(np.eye(2), -5, 5)]
    keywords = {"constraints": rows[: 1 if lower == 1 else 2], "bounds": bounds}
    theirs = project(method, **keywords)
    with patch_scipy():
        result = project(method, **keywords)
    assert set(theirs) <= set(result) and type(result.status) is int
    assert (result.status, result.get("method")) == (int(method != "SLSQP"), theirs.get("method"))
    for name in {"x", "fun", "jac", "grad", "multipliers", "v", "constr"} & set(theirs):
        lists = isinstance(theirs[name], list)
        pairs = (
            zip(result[name], theirs[name], strict=True)
            if lists
            else [(result[name], theirs[name])]
        )
        for found, expected in pairs:
            assert_allclose(found, expected, atol=5e-3)


def stop(*_):
    raise StopIteration


@pytest.mark.parametrize(
    ("keywords", "codes"),
    [
        ({"options": {"maxiter": 1}}, [9, 0]),
        ({"callback": stop}, [99, 3]),
        ({"bounds": [(2, 3)] * 2}, [4, 4]),
        ({"jac": lambda x: TARGET - x, "constraints": ()}, [8, 0]),
    ],
)
def test_a_failure_has_the_code_of_its_method(swapped, keywords, codes):
    results = [project(method, **keywords) for method in METHODS]
    assert [(r.status, r.success) for r in results] == [(code, False) for code in codes]


def test_slsqp_gives_its_callback_x_alone_and_ignores_the_answer(swapped):
    seen = []
    result = project(callback=lambda xk, state=None: seen.append(state) or True)
    assert result.success and seen == [None] * result.nit
    assert project(callback=lambda intermediate_result: True).success


def test_trust_constr_gives_its_callback_the_state_and_stops_on_any_true_answer(swapped):
    seen = []
    result = project("trust-constr", callback=lambda *given: seen.append(given) or len(seen) - 1)
    x, state = seen[-1]
    assert (result.status, result.nit, state.status) == (3, 2, None)
    assert_allclose(state.jac, [[2 * x]], atol=1e-6)
    assert project("trust-constr", callback=lambda intermediate_result: "yes").status == 3


@pytest.mark.parametrize("kind", [np.array, sp.csr_array, aslinearoperator])
def test_trust_constr_lists_jacobians_in_the_form_given(swapped, kind):
    disc = so.NonlinearConstraint(DISC.fun, -np.inf, 1, lambda x: kind(2 * x[None]))
    of_disc, of_bounds = project("trust-constr", constraints=disc, bounds=[(0, 2)] * 2).jac
    assert isinstance(of_disc, np.ndarray) == (kind is np.array)
    assert_allclose(of_disc @ np.eye(2), [[1.2, 1.6]], atol=1e-6)
    assert_allclose(of_bounds @ np.eye(2), np.eye(2))


def test_trust_constr_counts_the_calls_of_a_constraint(swapped):
    fun, jac, hess = map(Recorded, [DISC.fun, lambda x: 2 * x, lambda x, v: 2 * v * np.eye(2)])
    result = project("trust-constr", constraints=so.NonlinearConstraint(fun, 1, 1, jac, hess))
    counts = [result[f"constr_n{kind}ev"] for kind in "fjh"]
    assert counts == [[len(each.points)] for each in (fun, jac, hess)]


def test_trust_constr_has_a_column_for_a_fixed_variable(swapped):
    result = project("trust-constr", bounds=[(0.6, 0.6), (0, 2)])
    assert [each.shape for each in result.jac] == [(1, 2), (2, 2)]
    assert result.jac[0][0, 1] == pytest.approx(1.6)


@pytest.mark.parametrize("method", METHODS)
def test_every_form_of_jac_is_taken(swapped, method):
    complex_steps = Recorded(cost)
    forms = [(complex_steps, "cs"), (cost, False), (lambda x: (cost(x), 2 * (x - TARGET)), True)]
    for fun, jac in forms:
        result = so.minimize(fun, START, (), method, jac, constraints=DISC)
        assert_allclose(result.x, NEAREST, atol=1e-6)
    assert complex_steps.points.imag.any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"maxiter": 2}])
def test_the_last_call_of_the_model_is_at_the_answer(swapped, method, options):
    fun = Recorded(cost)
    result = so.minimize(fun, START, method=method, constraints=DISC, options=options)
    assert np.array_equal(fun.points[-1], result.x) and result.nfev == len(fun.points)


def test_an_unknown_option_warns_at_the_callers_line(swapped):
    with pytest.warns(so.OptimizeWarning, match="Unknown solver options: maxitr") as caught:
        project(options={"maxitr": 5})
    assert caught[0].filename == __file__


def test_trust_constr_prints_a_table_from_verbose_2(swapped, capsys):
    for verbose in 1, 2:
        project("trust-constr", options={"verbose": verbose})
        printed = capsys.readouterr().out
        assert "iterations" in printed and ("| niter |" in printed) == (verbose == 2)


@pytest.mark.parametrize(
    "keywords",
    [
        {"eqcons": [lambda x, r: x @ x - r]},
        {"ieqcons": [lambda x, r: r - x @ x], "bounds": [(0, 0.28), (0, 9)]},
        {"f_eqcons": lambda x, r: [x @ x - r], "fprime_eqcons": lambda x, r: [2 * x]},
        {"f_ieqcons": lambda x, r: [r - x @ x], "eqcons": [lambda x, r: x[0] - x[1]]},
        {"fprime": lambda x, r: 2 * (x - TARGET), "bounds": np.array([[0, 1], [0, 5]])},
    ],
)
def test_fmin_slsqp_in_each_form(keywords, capsys):
    def solve(**more):
        return so.fmin_slsqp(lambda x, r: cost(x), START, args=[1], acc=1e-9, **keywords, **more)

    expected = so.fmin_slsqp(lambda x, r: cost(x), START, args=(1,), acc=1e-9, disp=0, **keywords)
    with patch_scipy():
        x, fun, iterations, status, message = solve(disp=0, full_output=True)
        assert not capsys.readouterr().out
        assert_allclose([x, solve()], [expected] * 2, atol=1e-5)
        assert message in capsys.readouterr().out
    assert (fun, status) == (pytest.approx(cost(x)), 0) and iterations > 0


def test_least_squares_keeps_to_scipys_codes(swapped):
    result = so.least_squares(lambda p: decay(T, *p) - Y, [1, 1], "3-point", (0, 9))
    assert ours(result) and result.status == 1
    stalled = so.least_squares(lambda x: x - TARGET, START, lambda x: -np.eye(2))
    assert (stalled.status, stalled.success) == (0, False)


def test_curve_fit_gives_the_factors_of_minpack():
    def fit():
        p, covariance, info, _, status = so.curve_fit(decay, T, Y, full_output=True)
        r, order = np.triu(info["fjac"].T[:2]), np.argsort(info["ipvt"])
        assert 1 <= status <= 4
        return info, (p, covariance, (r.T @ r)[order][:, order], np.sort(info["ipvt"]))

    their_info, expected = fit()
    with patch_scipy():
        info, found = fit()
    assert ours(info["result"]) and set(their_info) <= set(info)
    for mine, theirs in zip(found, expected, strict=True):
        assert_allclose(mine, theirs, rtol=1e-3)
