"""``python -m lmec_scipy [--compare] script.py [args]``: run a script with SciPy swapped."""

from __future__ import annotations

import argparse
import atexit
import builtins
import os
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType

from ._swap.compare import WATCHED, Comparison
from ._swap.patch import Swap, patch_scipy


def main(arguments: list[str]) -> None:
    parser = _parser()
    # All that follows the script is the script's, whatever it looks like.
    own = next((i for i, word in enumerate(arguments) if not word.startswith("-")), len(arguments))
    chosen = parser.parse_args(arguments[: own + 1])
    try:
        source = Path(chosen.script).read_bytes()
    except OSError as error:
        parser.error(f"cannot read the script {chosen.script!r}: {error.strerror}")
    # Nothing is undone: the script's threads and exit handlers may still solve.
    if chosen.compare:
        comparison = Comparison()
        Swap(comparison.answer, WATCHED)
        atexit.register(lambda: print(comparison.table(), file=sys.stderr))
    else:
        patch_scipy()
    _run(source, arguments[own:])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m lmec_scipy",
        usage="%(prog)s [-h] [--compare] script.py [args ...]",
        description="Run a script, with lmec_scipy answering its calls to SLSQP, trust-constr, "
        "fmin_slsqp, least_squares and curve_fit.",
    )
    parser.add_argument(
        "--compare",
        action="store_true",
        help="give the script SciPy's answers, solve each call here as well, and print a table of "
        "both at the end. The script's model then runs for both solvers",
    )
    parser.add_argument("script", help="a Python file, followed by its own arguments")
    return parser


def _run(source: bytes, argv: list[str]) -> None:
    """As ``python script.py`` would: its name, arguments, imports, traceback and exit status."""
    path, script = os.path.abspath(argv[0]), ModuleType("__main__")
    vars(script).update(__file__=path, __cached__=None, __builtins__=builtins, __annotations__={})
    script.__loader__, sys.argv[:] = SourceFileLoader("__main__", path), argv
    if not getattr(sys.flags, "safe_path", sys.flags.isolated):
        sys.path[0] = os.path.dirname(os.path.realpath(path))
    sys.modules["__main__"] = script
    # What spawned workers send back names this module, which multiprocessing binds on import.
    if "__mp_main__" in sys.modules:
        sys.modules["__mp_main__"] = script
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(script))
    except Exception as error:
        frames = error.__traceback__.tb_next if error.__traceback__ else None
        sys.excepthook(type(error), error.with_traceback(frames), frames)
        sys.exit(1)


if __name__ == "__main__":
    main(sys.argv[1:])
