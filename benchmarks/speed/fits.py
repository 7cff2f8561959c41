"""The time of one small fit, and of each of many, beside SciPy and Optimistix."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from statistics import geometric_mean
from time import perf_counter

import numpy as np
import scipy.optimize

import lmec_scipy

from ..machine import single_threaded
from ..problems.curves import CURVES, Curve
from ..report import Report, progress

EXPERIMENTS = "one-fit", "many-fits"
#: The sets in a batch, and those that a loop fits and on which every solver is judged.
FULL, QUICK = (20_000, 200), (500, 10)
REPEATS = 3
#: A sum of squares within this share of the least that any solver found is right.
SAME_COST = 1e-3
POSITIVE = 0, np.inf

#: From data sets to their parameters.
Fitter = Callable[[np.ndarray], np.ndarray]


def _loop(curve_fit: Callable, curve: Curve, **bounds: object) -> Fitter:
    def model(x, *parameters):
        return curve.model(np, x, *parameters)

    def one(y: np.ndarray) -> np.ndarray:
        try:
            return curve_fit(model, curve.x, y, curve.start, **bounds)[0]
        except RuntimeError:
            return np.full(len(curve.start), np.nan)

    return lambda sets: np.array([one(y) for y in sets])


def _fit_many(curve: Curve) -> Fitter:
    model = partial(curve.model, np)
    return lambda sets: lmec_scipy.fit_many(model, curve.x, sets, curve.start, bounds=POSITIVE).x


def _optimistix(curve: Curve) -> Fitter:
    import jax
    import optimistix

    jax.config.update("jax_enable_x64", True)
    method = optimistix.LevenbergMarquardt(rtol=1e-6, atol=1e-6)
    start = jax.numpy.array(curve.start, dtype=float)

    def residuals(parameters, y):
        return curve.model(jax.numpy, curve.x, *parameters) - y

    def one(y):
        return optimistix.least_squares(residuals, method, start, y, throw=False).value

    compiled = jax.jit(jax.vmap(one))
    return lambda sets: np.asarray(compiled(sets))


LOOPS = {
    "lmec": partial(_loop, lmec_scipy.curve_fit),
    "MINPACK": partial(_loop, scipy.optimize.curve_fit),
    "lmec, bounded": partial(_loop, lmec_scipy.curve_fit, bounds=POSITIVE),
    "trf, bounded": partial(_loop, scipy.optimize.curve_fit, bounds=POSITIVE),
}
BATCHES = {"fit_many, bounded": _fit_many, "Optimistix": _optimistix}
#: For each experiment: a heading, and pairs of ours and a peer.
RACES = {
    "one-fit": ("One small fit", [("lmec", "MINPACK"), ("lmec, bounded", "trf, bounded")]),
    "many-fits": (
        "Each of many fits",
        [("fit_many, bounded", peer) for peer in ("trf, bounded", "MINPACK", "Optimistix")],
    ),
}


def run(report: Report, quick: bool, experiments: Sequence[str]) -> None:
    count, judged = QUICK if quick else FULL
    missing = {"Optimistix"} if find_spec("optimistix") is None else set()
    for experiment in experiments:
        heading, pairs = RACES[experiment]
        pairs = [pair for pair in pairs if pair[1] not in missing]
        names = list(dict.fromkeys(name for pair in pairs for name in pair))
        progress(heading.lower())
        with single_threaded() as context, context.Pool(1) as pool:
            races = {c: pool.apply(race, (c, names, count, judged)) for c in CURVES}
        report.heading(heading)
        report.note(
            f"Microseconds a fit, the least of {REPEATS} runs, and in brackets how many of the "
            f"first {judged} sets came within {SAME_COST:g} of the least cost found. A loop fits "
            f"those sets, and a batch {count:,}. All start from one guess, with no Jacobian. "
            "Optimistix has JAX's derivatives and no error bars, and its compiling is not timed."
        )
        if missing and experiment == "many-fits":
            report.note("Optimistix is not installed: `pip install optimistix`.")
        rows = [
            [name, *(f"{1e6 * own[name][0]:.1f} ({own[name][1]})" for own in races.values())]
            for name in names
        ]
        report.table(["solver", *races], rows)
        means = [
            [peer, ours, f"{geometric_mean(r[peer][0] / r[ours][0] for r in races.values()):.2f}"]
            for ours, peer in pairs
        ]
        report.table(["time of", "over that of", "geometric mean"], means)


def race(
    name: str, solvers: Sequence[str], count: int, judged: int
) -> dict[str, tuple[float, int]]:
    """For each solver on one curve: the seconds a fit, and the fits that are right."""
    curve, seconds, costs = CURVES[name], {}, {}
    data = curve.data(count)
    for solver in solvers:
        fitter, sets = (
            (LOOPS | BATCHES)[solver](curve),
            data if solver in BATCHES else data[:judged],
        )
        times = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the costs say all that matters of a fit
            for _ in range(REPEATS):
                began, found = perf_counter(), fitter(sets)
                times.append(perf_counter() - began)
            fitted = curve.model(np, curve.x, *found[:judged].T[..., None])
        seconds[solver] = min(times) / len(sets)
        costs[solver] = np.nan_to_num(((fitted - data[:judged]) ** 2).sum(axis=1), nan=np.inf)
    most = (1 + SAME_COST) * np.min(list(costs.values()), axis=0)
    return {each: (seconds[each], int((costs[each] <= most).sum())) for each in solvers}
