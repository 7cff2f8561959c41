"""Seeded convex problems, each as a call of one of SciPy's functions in a random spelling.

A drawer returns the keywords of the call, and the cost that they pose as a function of x.
"""

from types import SimpleNamespace

import numpy as np
import scipy.optimize as so
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def some(rng, share=0.3, **keywords):
    return {name: value for name, value in keywords.items() if rng.random() < share}


def unused(*_):
    raise NotImplementedError("SciPy never calls this.")


def as_sequence(rng):
    return pick(rng, np.array, np.array, list, tuple)


def as_number(rng):
    return pick(rng, np.float64, float, np.array, lambda v: [v], lambda v: np.array([[v]]))


def start_of(rng, x0):
    spellings = [np.array(x0), list(x0), tuple(x0), np.ma.array(x0)]
    return pick(rng, *spellings, *[x0[0]] * (len(x0) == 1))


def bowl(rng):
    """A convex quadratic. The origin is strictly inside all the limits that are drawn below."""
    n = int(rng.integers(1, 5))
    root, centre = np.eye(n) + 0.3 * rng.normal(size=(n, n)) / n, 2 * rng.normal(size=n)
    hessian = root.T @ root
    return SimpleNamespace(
        n=n,
        cost=lambda x: 0.5 * (x - centre) @ hessian @ (x - centre),
        gradient=lambda x: hessian @ (x - centre),
        hessian=hessian,
    )


def pairs_or_bounds(rng, n, slsqp):
    lower, upper = -rng.uniform(0.5, 2, n), rng.uniform(0.5, 2, n)
    lower[rng.random(n) < 0.3], upper[rng.random(n) < 0.3] = -np.inf, np.inf
    if n > 2 and rng.random() < 0.2:
        lower[0] = upper[0] = 0.0
    table = np.column_stack([lower, upper])
    with_nones = [tuple(v if np.isfinite(v) else None for v in pair) for pair in table]
    of_arrays = [(np.array([low]), high) for low, high in table]
    spellings = [table, table.tolist(), with_nones, of_arrays, so.Bounds(lower, upper)]
    spellings += [so.Bounds(-1, 1), [(-1, 1)]] + [np.array(with_nones, float)] * slsqp
    return pick(rng, *spellings)


def constraints_of(rng, n, slsqp):
    """Some of a ball, two half-spaces and a plane."""
    sides, plane, wrap = rng.normal(size=(2, n)), rng.normal(size=(1, n)), as_sequence(rng)
    form = pick(rng, np.array, np.array, sp.csr_array)
    ball = [
        {"type": "INEQ", "fun": lambda x, r: r - x @ x, "args": pick(rng, (2,), [2])},
        {"type": "ineq", "fun": lambda x: wrap([2 - x @ x]), "jac": lambda x: wrap(-2 * x)},
        so.NonlinearConstraint(lambda x: x @ x, -np.inf, 2, **some(rng, jac="3-point")),
        so.NonlinearConstraint(
            lambda x: [x @ x],
            [-np.inf],
            2,
            lambda x: form(2 * x[None]),
            **some(rng, 0.5, hess=lambda x, v: 2 * v[0] * np.eye(n), keep_feasible=slsqp),
        ),
    ]
    halves = [
        {"type": "ineq", "fun": lambda x: wrap(1 - sides @ x), **some(rng, 0.5, note="ignored")},
        so.LinearConstraint(form(sides), ub=1),
        so.LinearConstraint(sides, [-np.inf, -3], [1, 1]),
    ]
    planes = [
        {"type": "eq", "fun": lambda x: plane @ x, "jac": lambda x: plane},
        so.LinearConstraint(form(plane), 0, 0),
        so.LinearConstraint(np.vstack([plane, sides]), [0, -1, -1], [0, 1, 1]),
    ]
    if slsqp:
        planes.append({"type": "eq", "fun": np.sum, "jac": pick(rng, None, lambda x: 1)})
    chosen = [
        pick(rng, *each) for each in [ball, halves] + [planes] * (n > 1) if rng.random() < 0.5
    ]
    return pick(rng, chosen, tuple(chosen), *chosen[:1])


def minimize(rng, slsqp):
    problem, number, wrap = bowl(rng), as_number(rng), as_sequence(rng)
    args = pick(rng, (), (7,), 7, [7, 8])
    call = {"fun": lambda x, *_: number(problem.cost(x)), "args": args}
    call["x0"] = pick(rng, start_of(rng, rng.uniform(-0.4, 0.4, problem.n)), [0] * problem.n)
    call["jac"] = pick(rng, None, False, True, "2-point", "3-point", *[unused] * 2)
    if call["jac"] is unused:
        call["jac"] = lambda x, *_: wrap(problem.gradient(x))
    elif call["jac"] is True:
        more = pick(rng, (), ("a third value",))
        call["fun"] = lambda x, *_: (number(problem.cost(x)), problem.gradient(x), *more)
    call["constraints"] = constraints_of(rng, problem.n, slsqp)
    call |= some(rng, 0.6, bounds=pairs_or_bounds(rng, problem.n, slsqp))
    call |= some(rng, tol=pick(rng, 1e-6, 1e-9), callback=lambda *_: None)
    options = some(rng, maxiter=pick(rng, 300, 3e2, np.int64(300)), finite_diff_rel_step=None)
    if slsqp:
        call["method"] = pick(rng, "SLSQP", "slsqp", *[None] * bool(call["constraints"]))
        options |= some(rng, ftol=pick(rng, 1e-7, 1e-10), eps=1e-7, iprint=2, disp=False)
        options |= some(rng, 0.1, maxfev=2, gtol=1e3, verbose=True, return_all=True, ctol=9)
        call |= some(rng, 0.1, hess=unused, hessp=unused)
    else:
        call["method"], form = "trust-constr", pick(rng, np.array, sp.csr_array, aslinearoperator)
        options |= some(rng, gtol=1e-7, sparse_jacobian=pick(rng, True, False), barrier_tol=1e-9)
        call |= some(rng, hess=pick(rng, so.BFGS(), lambda x, *_: form(problem.hessian)))
        call |= some(rng, hessp=lambda x, p, *_: problem.hessian @ p)
    return call | {"options": options}, problem.cost


def fmin_slsqp(rng):
    problem, wrap = bowl(rng), as_sequence(rng)
    call = {"func": lambda x, r: problem.cost(x), "args": (2,), "full_output": True, "iprint": 0}
    call["x0"] = pick(rng, np.zeros(problem.n), np.zeros((problem.n, 1), int))
    call |= some(rng, 0.5, fprime=lambda x, r: wrap(problem.gradient(x)), acc=1e-9, iter=1e2)
    call |= some(rng, ieqcons=wrap([lambda x, r: r - x @ x]), epsilon=1e-7)
    call |= some(
        rng, 0.5, f_ieqcons=lambda x, r: r - x, fprime_ieqcons=lambda x, r: -np.eye(x.size)
    )
    call |= some(
        rng, bounds=pick(rng, (), [(None, 1)] * problem.n, np.array([(-1, 1)] * problem.n))
    )
    return call | some(rng, 0.3 * (problem.n > 1), eqcons=[lambda x, r: x.sum()]), problem.cost


def sides_of(rng, n):
    lower, upper = -rng.uniform(1.1, 2, n), rng.uniform(1.1, 2, n)
    return pick(rng, (lower, upper), [-1.5, 1.5], (0, np.inf), so.Bounds(lower, upper))


def least_squares(rng):
    n, wrap, method = rng.integers(1, 4), as_sequence(rng), pick(rng, "trf", "dogbox", "lm")
    design, data = rng.normal(size=(n + 5, n)), 3 * rng.normal(size=n + 5)
    form = pick(rng, np.array, np.ndarray.tolist, sp.csr_array, aslinearoperator)
    call = {"fun": lambda x, *_, **__: wrap(design @ x - data), "method": method}
    call["x0"] = pick(rng, start_of(rng, rng.uniform(0, 1, n)), [0] * n)
    call["jac"] = pick(rng, "2-point", "3-point", "cs", *[lambda x, *_, **__: form(design)] * 2)
    call |= some(rng, args=pick(rng, (1,), [1, 2]), kwargs={"key": 1}, max_nfev=pick(rng, 200, 2e2))
    call |= some(rng, 0.2, x_scale=pick(rng, 1.0, "jac", [2] * n), diff_step=1e-6, ftol=1e-12)
    call |= some(rng, 0.1, tr_solver=pick(rng, "exact", "lsmr"), xtol=pick(rng, None, 0), f_scale=2)
    call |= some(rng, 0.1, jac_sparsity=np.ones(design.shape), tr_options={})
    call |= some(rng, 0.1 if method == "lm" else 0.5, bounds=sides_of(rng, n), loss="soft_l1")

    def cost(x):
        scale = call.get("f_scale", 1)
        z = ((design @ x - data) / scale) ** 2
        return 0.5 * scale**2 * np.sum(2 * np.sqrt(1 + z) - 2 if "loss" in call else z)

    return call, cost


def curve_fit(rng):
    t, wrap = np.linspace(0, 2, 9), as_sequence(rng)
    y, errors = 3 * rng.normal(size=2) @ [t, t**0] + rng.normal(size=9), rng.uniform(0.5, 2, 9)
    xdata, read = pick(
        rng,
        (wrap(t), np.asarray),
        (np.array([t, t]), lambda x: x[1]),
        (9, lambda count: np.linspace(0, 2, count)),
        ({"time": t}, lambda x: x["time"]),
        (None, lambda _: t),
    )
    call = {"f": lambda x, a, b=0: wrap(a * read(x) + b), "xdata": xdata, "full_output": True}
    call["ydata"] = pick(rng, wrap(y), np.ma.array(y, mask=t > 1.8))
    sigma = pick(rng, errors, list(-errors), np.diag(errors**2) + 0.1, np.where(t, errors, np.inf))
    call |= some(rng, 0.5, p0=start_of(rng, rng.uniform(0, 1, 2)), sigma=sigma)
    call |= some(rng, absolute_sigma=True, bounds=sides_of(rng, 2), maxfev=500, ftol=1e-12)
    call |= some(rng, method=pick(rng, "lm", "trf", "dogbox"), check_finite=False)
    call |= some(rng, jac=lambda x, a, b: np.column_stack([t, t**0]))
    call |= some(rng, 0.05, epsfcn=1e-12, factor=10, diag=[1, 2], nan_policy="omit")
    sigma = np.asarray(call.get("sigma", np.ones(9)))
    weights = np.linalg.inv(sigma) if sigma.ndim == 2 else np.diag(sigma**-2.0)
    return call, lambda p: (p[0] * t + p[1] - y) @ weights @ (p[0] * t + p[1] - y)


#: For each, the function that is called and its drawer.
CALLS = {
    "SLSQP": ("minimize", lambda rng: minimize(rng, slsqp=True)),
    "trust-constr": ("minimize", lambda rng: minimize(rng, slsqp=False)),
    "fmin_slsqp": ("fmin_slsqp", fmin_slsqp),
    "least_squares": ("least_squares", least_squares),
    "curve_fit": ("curve_fit", curve_fit),
}
