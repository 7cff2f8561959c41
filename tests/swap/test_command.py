"""``python -m lmec_scipy``, and the comparison that ``--compare`` makes."""

import contextlib
import os
import random
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose, assert_array_equal
from solving import Recorded, ineq

import lmec_scipy
from lmec_scipy.__main__ import main
from lmec_scipy._swap.compare import WATCHED, Comparison
from lmec_scipy._swap.patch import Swap

SCRIPT = """\
import sys, neighbour
from scipy.optimize import minimize
result = minimize(lambda x: (x[0] - 2) ** 2, [0], method="SLSQP")
print(__name__, sys.argv[1:], "history" in result, sys.modules[__name__].result is result)
"""
DISC = ineq(lambda x: 1 - x @ x)


def cost(x):
    return np.sum((x - [3, 4]) ** 2)


def command(folder, ending, *flags):
    (folder / "jobs").mkdir()
    (folder / "jobs" / "neighbour.py").touch()
    (folder / "jobs" / "job.py").write_text(SCRIPT + ending)
    words = [sys.executable, "-m", "lmec_scipy", *flags, "jobs/job.py", "--compare", "--", "-h"]
    env = os.environ | {"PYTHONPATH": str(Path(lmec_scipy.__file__).parents[1])}
    return subprocess.run(words, cwd=folder, env=env, capture_output=True, text=True)


def test_a_script_keeps_its_name_arguments_imports_and_status(tmp_path):
    done = command(tmp_path, "sys.exit(7)")
    assert done.stdout == "__main__ ['--compare', '--', '-h'] True True\n"
    assert (done.returncode, done.stderr) == (7, "")


SPAWNING = """
import dataclasses, multiprocessing
@dataclasses.dataclass
class Peak:
    height: float
if __name__ == "__main__":
    assert __builtins__.len([]) == 0
    context = multiprocessing.get_context("spawn")
    queue = context.SimpleQueue()
    worker = context.Process(target=queue.put, args=[Peak(3.0)])
    worker.start()
    assert queue.get() == Peak(3.0)
"""


def test_a_spawned_worker_shares_the_classes_of_the_script(tmp_path):
    done = command(tmp_path, SPAWNING)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_table_follows_even_a_traceback(tmp_path):
    done = command(tmp_path, "1 / 0", "--compare")
    traceback, table = done.stderr.split("ZeroDivisionError")
    assert done.returncode == 1 and done.stdout.endswith("False True\n")
    assert traceback.count("File") == 1 and "job.py:3" in table


@pytest.mark.parametrize(("words", "cure"), [([], "script"), (["absent.py"], "cannot read")])
def test_a_bad_command_line_names_the_cure(words, cure, capsys):
    with pytest.raises(SystemExit):
        main(words)
    assert cure in capsys.readouterr().err


@pytest.fixture
def comparison():
    comparison = Comparison()
    with Swap(comparison.answer, WATCHED):
        yield comparison


def rows(comparison):
    """(success, cost, violation, calls) for SciPy and for lmec, at the one call site."""
    lines = comparison.table().strip().split("\n\n")[0].splitlines()[1:]
    assert len(lines) == 2 and Path(__file__).name in lines[0]
    return [line.split()[-5:-1] for line in lines]


def test_calls_that_are_left_alone_are_listed(comparison):
    for _ in range(2):
        so.minimize(cost, [0, 0], bounds=[(0, 1)] * 2)
    assert_allclose(so.leastsq(lambda x: x - 2, [0.0])[0], 2)
    first, _, _, *listed = comparison.table().splitlines()
    assert "nothing to compare" in first and all(Path(__file__).name in each for each in listed)
    assert [each.split(maxsplit=1)[1] for each in listed] == [
        "L-BFGS-B, 2 calls",
        "leastsq, 1 call",
    ]


def test_other_threads_keep_their_warnings_and_random_numbers(comparison):
    """At each call of the model, a thread that was there before draws a number and warns."""
    draws, turn = [], threading.Barrier(2, timeout=30)

    def neighbour():
        with contextlib.suppress(threading.BrokenBarrierError):
            while True:
                turn.wait()
                draws.append(random.random())
                warnings.warn("from the neighbour", stacklevel=1)
                turn.wait()

    def model(x):
        turn.wait(), turn.wait()
        warnings.warn("from the model", stacklevel=1)
        return x - 2

    thread = threading.Thread(target=neighbour)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        thread.start()
        so.least_squares(model, [0.0])
        heard = [str(each.message) for each in caught]
        calls = len(draws)
        model(np.zeros(1))
        turn.abort()
        thread.join()
    assert len(set(draws)) == len(draws) and heard.count("from the neighbour") == calls
    assert heard.count("from the model") == int(rows(comparison)[0][3]) < calls
    assert str(caught[-1].message) == "from the model"


def test_scipys_warnings_name_the_script(comparison):
    with pytest.warns(so.OptimizeWarning, match="speed") as caught:
        so.minimize(cost, [0, 0], method="SLSQP", options={"speed": 9})
    assert [each.filename for each in caught] == [__file__]


def test_the_script_cannot_tell_that_it_is_compared(capsys):
    def script():
        np.random.seed(0)  # noqa: NPY002
        seen = []
        result = so.minimize(
            lambda x: cost(x) + 0 * np.random.rand(),  # noqa: NPY002
            [0, 0],
            constraints=DISC,
            callback=seen.append,
            options={"disp": True},
        )
        x = so.fmin_slsqp(cost, [0, 0], ieqcons=[DISC["fun"]])
        draw = np.random.rand()  # noqa: NPY002
        return repr(result), repr(x), np.array(seen).tolist(), draw, capsys.readouterr()

    expected = script()
    with Swap(Comparison().answer):
        assert script() == expected


def test_the_table_has_each_solvers_cost_violation_and_calls():
    fun, row = Recorded(cost), Recorded(DISC["fun"])
    so.minimize(fun, [0, 0], constraints=ineq(row))
    calls, comparison = len(fun.points) + len(row.points), Comparison()
    with Swap(comparison.answer):
        for _ in range(2):
            so.minimize(cost, [0, 0], constraints=iter([DISC]))
    theirs, ours = rows(comparison)
    assert theirs[0] == ours[0] == "2/2" and int(theirs[3]) == 2 * calls
    assert_allclose(np.array([theirs[1:3], ours[1:3]], float), [[16, 0]] * 2, atol=1e-5)


def test_a_model_with_state_is_left_at_scipys_answer(comparison):
    state, starts = np.zeros(2), []

    def model(x):
        state[:] = x
        starts.append(not x.any())
        return cost(state)

    reads_state = ineq(lambda x: 1 - state @ state, jac=lambda x: -2 * state)
    result = so.minimize(model, state, constraints=reads_state, options={"maxiter": 2})
    assert_array_equal(state, result.x)
    assert "history" not in result and "SciPy failed in 1 of 1" in comparison.table()


def test_a_fit_is_measured_by_its_weights_and_loss(comparison):
    """The weighted residuals of the level 1 are 1, 0 and -1, and soft_l1 is 2 (√(1 + r²) - 1)."""
    x, y = np.arange(3), [-1, 1, 3]
    so.curve_fit(lambda x, level: level + 0 * x, x, y, sigma=[2] * 3, method="trf", loss="soft_l1")
    assert_allclose([float(row[1]) for row in rows(comparison)], 2 * (2**0.5 - 1), rtol=1e-7)


def test_scipys_error_reaches_the_script(comparison):
    with pytest.raises(ValueError, match="less than"):
        so.least_squares(lambda x: x - 2, [1, 1], bounds=([0, 1], [3, 1]))
    assert rows(comparison)[0][:2] == ["0/1", "-"]


def test_an_error_after_scipys_run_is_not_blamed_on_scipy(comparison):
    tickets = [0, 0]  # SciPy solves a linear fit in two calls.

    def rationed(x):
        return x - 2 + tickets.pop()

    assert so.least_squares(rationed, [1.0], lambda x: [[1.0]]).success
    notes = comparison.table()
    assert "lmec failed in 1 of 1. IndexError" in notes and "SciPy failed" not in notes
    assert "No cost is shown for 1 of SciPy's answers" in notes


def test_a_solve_inside_the_model_goes_to_the_solver_of_the_outer_run(comparison):
    inner = []

    def outer(x):
        inner.append(so.least_squares(lambda z: z - x, x + 1))
        return inner[-1].x - 1

    so.least_squares(outer, [0.0])
    assert {"history" in each for each in inner} == {False, True} and "history" not in inner[-1]
    assert [row[0] for row in rows(comparison)] == ["1/1", "1/1"]


def test_a_global_optimisers_solves_are_listed_at_its_caller(comparison):
    objective = lmec_scipy.SumOfSquares(lambda x: x - [3, 4])
    so.basinhopping(objective, [0, 0], 1, minimizer_kwargs={"constraints": DISC}, seed=0)
    assert [row[0] for row in rows(comparison)] == ["2/2", "2/2"]
