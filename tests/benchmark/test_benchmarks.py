"""The benchmarks' solvers, referee, arithmetic and command line."""

import time
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import solvers, speed
from benchmarks.__main__ import main
from benchmarks.paper import EXPERIMENTS, assimilation, claims, groundwater, profiles
from benchmarks.paper.referee import OUT_OF_TIME, Rules, referee
from benchmarks.problems.assimilation import four_d_var
from benchmarks.problems.groundwater import TRUE_PARAMETERS
from benchmarks.problems.scalable import SCALABLE, pendulum
from benchmarks.problems.small import SMALL
from benchmarks.report import CELL_WIDTH, Report, format_table
from benchmarks.solvers import Solver
from benchmarks.solvers.request import Request
from benchmarks.solvers.rivals import steihaug
from benchmarks.speed.checks import verdicts
from benchmarks.speed.timing import TIMED_OUT, Timing, time_apart

RULES = Rules(iterations=1000, seconds=np.inf, tolerance=1e-6)
EVERYONE = [solver for group in profiles.GROUPS.values() for solver in group]
each = partial(pytest.mark.parametrize, "solver", ids=lambda solver: solver.name)


def skip_unless_installed(solver):
    if solver.needs:
        pytest.importorskip(solver.needs)


@each(EVERYONE)
@pytest.mark.parametrize("name", ["hs6", "hs79"])
def test_every_solver_finds_a_known_optimum(solver, name):
    skip_unless_installed(solver)
    record = referee(solver, SMALL[name], RULES)
    assert record.solved
    assert record.cost == pytest.approx(SMALL[name].optimum, abs=1e-6)


@pytest.mark.parametrize("name", ["hs42", "tp235", "tp316", "tp373"])
def test_the_trust_region_solves_curved_and_singular_problems(name):
    record = referee(solvers.TR_EXACT, SMALL[name], RULES)
    assert record.solved
    assert record.cost == pytest.approx(SMALL[name].optimum, rel=1e-6)


@each([solvers.GN_EXACT, solvers.GN_MATRIX_FREE])
def test_gauss_newton_solves_a_linear_problem_in_one_step(solver):
    record = referee(solver, SMALL["tp269"], RULES)
    assert (record.solved, record.iterations) == (True, 1)
    assert (record.products > 0) == solver.matrix_free


@each([solvers.GN_EXACT, solvers.TR_EXACT, solvers.TRUST_CONSTR, solvers.IPOPT])
def test_sparse_jacobians_lead_to_the_answer_of_slsqp(solver):
    skip_unless_installed(solver)
    problem = four_d_var(3, 3)
    expected = solvers.SLSQP.solve(problem, Request(100, tolerance=1e-14))
    assert_allclose(solver.solve(problem, Request(100)), expected, atol=1e-5)


@each([solver for solver in speed.ENTRANTS.values() if solver is not solvers.SLSQP])
@pytest.mark.parametrize("family", ["poses", "track"])
def test_every_timed_solver_finds_the_answer_of_slsqp(solver, family):
    skip_unless_installed(solver)
    if family == "track" and solver.derivatives == solvers.GAUSS_NEWTON:
        pytest.skip("Gauss-Newton's Hessian lacks the curvature that holds this solution")
    problem = SCALABLE[family](24)
    expected = problem.cost(solvers.SLSQP.solve(problem, Request(500, tolerance=1e-12)))
    assert problem.cost(solver.solve(problem, Request(200))) == pytest.approx(expected, rel=1e-5)


def test_the_rivals_refuse_bounds():
    with pytest.raises(ValueError, match="no bounds"):
        solvers.TR_EXACT.solve(pendulum(18), Request(1))


def test_steihaug_stops_at_the_minimum_or_on_the_boundary():
    diagonal, gradient = np.array([1.0, 10.0]), np.array([1.0, 1.0])
    assert_allclose(steihaug(lambda v: diagonal * v, gradient, 2.0), [-1.0, -0.1])
    assert np.linalg.norm(steihaug(lambda v: diagonal * v, gradient, 0.5)) == pytest.approx(0.5)
    assert_allclose(steihaug(lambda v: -v, gradient, np.sqrt(8)), [-2.0, -2.0])
    assert not steihaug(lambda v: v, np.zeros(2), 1.0).any()


def test_the_referee_judges_the_answer_and_counts_only_moves():
    def idle(problem, request):
        for x in [problem.x0, [2.0, 4.0], [2.0, 4.0]]:
            request.observe(np.array(x))
        return np.array([2.0, 4.0])  # feasible, but the solution is (1, 1)

    record = referee(Solver("idle", idle), SMALL["hs6"], replace(RULES, trace=True))
    assert (record.solved, record.iterations, len(record.trace)) == (False, 1, 2)
    # The tangent there is (1, 4), and the gradient (1, 0).
    assert (record.violation, record.stationarity) == pytest.approx((0, 17**-0.5))


@each(EVERYONE)
def test_the_iteration_cap_stops_every_solver(solver):
    skip_unless_installed(solver)
    record = referee(solver, SMALL["hs77"], replace(RULES, iterations=2))
    assert (record.ending, record.iterations) == ("iteration cap", 2)


def test_a_time_cap_ends_a_run_within_an_iteration_and_leaves_the_claim_open():
    record = referee(solvers.LM_MATRIX_FREE, SMALL["hs77"], replace(RULES, seconds=-1))
    assert (record.ending, record.all_products) == (OUT_OF_TIME, 0)
    assert claims.verdict(False, [record]).startswith("open")


def test_performance_ratios():
    costs = [[10, 4, np.inf, np.inf], [5, 4, 7, np.inf], [20, np.inf, 21, np.inf]]
    expected = [[2, 1, np.inf, np.inf], [1, 1, 1, np.inf], [4, np.inf, 3, np.inf]]
    assert profiles.performance_ratios(costs).tolist() == expected


def test_only_identifiable_parameters_count_as_recovered():
    assert groundwater.recovered(TRUE_PARAMETERS * [3, 3, 1, 3, 1])
    assert not groundwater.recovered(TRUE_PARAMETERS * [1, 1, 1.05, 1, 1])
    assert not groundwater.recovered(np.zeros(5))


def timing(cost=1.0, violation=0.0, stationarity=0.0):
    return Timing(1.0, 1e8, 100, cost, violation, stationarity)


def test_a_timed_answer_must_be_feasible_and_as_cheap_or_stationary():
    expected = {
        "ok": timing(),
        "infeasible": timing(cost=0.0, violation=1e-3),
        "other optimum": timing(cost=2.0),
        "not stationary": timing(cost=2.0, stationarity=1.0),
        TIMED_OUT: TIMED_OUT,
    }
    assert verdicts(expected) == {verdict: verdict for verdict in expected}
    rough = {"rough": timing(stationarity=1.0)}
    assert verdicts(rough) == {"rough": "not stationary"}
    assert verdicts(rough, optimum=1.0) == {"rough": "ok"}


def one_problem():
    return [SMALL["hs42"]]


def never_ends(problem, request):
    time.sleep(3600)


def test_a_run_in_its_own_process_is_measured_or_ended():
    (run,) = time_apart(solvers.LMEC, one_problem, limit=600)
    assert run.cost == pytest.approx(SMALL["hs42"].optimum)
    assert time_apart(Solver("endless", never_ends), one_problem, limit=0.01) == TIMED_OUT


def test_speed_drops_a_solver_that_timed_out_or_cannot_fit(monkeypatch, tmp_path):
    def pretend(solver, build, limit):
        if solver is solvers.TRUST_CONSTR:
            return TIMED_OUT
        return [replace(timing(), seconds=3.0 if solver is solvers.SLSQP else 1.0)] * len(SMALL)

    monkeypatch.setattr(speed, "time_apart", pretend)
    monkeypatch.setattr(speed.fits, "run", lambda *arguments: None)
    monkeypatch.setattr("benchmarks.report.find_spec", lambda name: None)
    main(["speed", "--sizes", "100000,100", "--out", str(tmp_path)])
    lines = {
        " ".join(line.split()) for line in (tmp_path / "speed.txt").read_text("utf-8").split("\n")
    }
    assert {
        "100,000 SLSQP first only cannot fit",
        "100,000 trust-constr Gauss-Newton Hessian not tried",
    } <= lines
    assert "100 trust-constr Gauss-Newton Hessian > 20 > 20.0 timed out" in lines
    assert any(line.startswith("100 SLSQP first only 3.000 3.00 100 ") for line in lines)
    assert any(line.startswith("speed.png is skipped") for line in lines)


def test_speed_runs_only_what_is_named_and_lmec(monkeypatch, tmp_path):
    runs = []
    monkeypatch.setattr(speed, "time_apart", lambda s, *_: runs.append(s.name) or [timing()])
    only = ["--only", "track", "--solvers", "lmec-hess", "--sizes", "100"]
    main(["speed", *only, "--out", str(tmp_path)])
    text = " ".join((tmp_path / "speed.txt").read_text("utf-8").split())
    assert runs == ["lmec", "lmec-hess"] and "100 lmec-hess exact Hessian 1.000" in text


@pytest.mark.parametrize("curve", speed.fits.CURVES)
def test_a_batch_of_each_timed_curve_finds_the_minima_of_trf(curve):
    race = speed.fits.race(curve, ["fit_many, bounded", "trf, bounded"], count=8, judged=2)
    assert [right for _, right in race.values()] == [2, 2]


def test_groundwater_gives_both_solvers_the_same_starts_of_each_form(tmp_path):
    jobs = groundwater.jobs(True, {"paper's": 0, "divided": 1, "bounded": 2})
    names = [solver.name for solver in solvers.installed([solvers.LMEC, solvers.IPOPT])]
    starts = ("divided", 0), ("bounded", 0), ("bounded", 1)
    assert set(jobs) == {(form, name, seed) for form, seed in starts for name in names}
    problem = jobs["bounded", "lmec", 1].build()
    assert (problem.limits()[0] < problem.x0).all() and (problem.x0 < problem.limits()[1]).all()

    # One run ends at the truth, and the others stay at their starts.
    def record(job, right):
        solver = Solver("fixed", lambda p, _: p.truth if right else p.x0)
        return referee(solver, job.build(), job.rules)

    records = {key: record(job, key == ("bounded", "lmec", 1)) for key, job in jobs.items()}
    report = Report(tmp_path, "paper")
    divided, bounded = groundwater.summarise(report, records, quick=True)
    assert "lmec from 0 of 1" in divided.measured and "lmec from 1 of 2" in bounded.measured


def test_speed_draws_nothing_when_every_run_times_out(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(speed, "time_apart", lambda *_: TIMED_OUT)
    monkeypatch.setattr(speed.fits, "run", lambda *arguments: None)
    main(["speed", "--quick", "--out", str(tmp_path)])
    assert "no run gave an answer" in capsys.readouterr().out


def test_paper_writes_its_tables_claims_and_figure(monkeypatch, tmp_path, capsys):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(assimilation, "QUICK", ((45,), replace(RULES, iterations=5)))
    main(
        ["paper", "--quick", "--only", "4dvar", "--processes", "1", "--out", str(tmp_path / "new")]
    )
    text = (tmp_path / "new" / "paper.txt").read_text("utf-8")
    assert capsys.readouterr().out.startswith(text)
    assert "GN-EC-EXACT solves none" in text and "G_Water" not in text
    assert (tmp_path / "new" / "4dvar.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ([], "required"),
        (["paper", "--only", "lorenz"], ", ".join(EXPERIMENTS)),
        (["paper", "--starts", "5,5"], "each form"),
        (["paper", "--processes", "0"], "positive"),
        (["speed", "--solvers", "ipopt"], "IPOPT-hess"),
        (["speed", "--sizes", "5"], "at least 18"),
        (["speed", "--sizes", "1,000"], "whole numbers"),
        (["speed", "--time-limit", "0"], "positive"),
        (["speed", "--out", __file__], "cannot write"),
    ],
)
def test_a_bad_command_line_names_the_cure(arguments, cure, capsys):
    with pytest.raises(SystemExit):
        main(arguments)
    assert cure in capsys.readouterr().err


def test_a_long_cell_wraps_within_its_column():
    long = "x" * CELL_WIDTH
    rows = format_table(["a", "b"], [["c", f"{long} y"]]).split("\n")[3:-1]
    assert rows == [f"c  {long}", "   y"]
