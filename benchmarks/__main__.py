"""The command line: ``python -m benchmarks paper``, ``speed`` or ``dynamics``."""

from __future__ import annotations

import argparse
import math
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

from . import dynamics, paper, speed
from .paper.groundwater import FORMS, FULL
from .paper.pool import PROCESSES
from .problems.sizes import MIN_SIZE
from .report import Report

DEFAULT_OUT = Path("build/benchmarks")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    chosen = parser.parse_args(arguments)
    try:
        report = Report(chosen.out, chosen.command)
    except OSError as error:
        parser.error(f"cannot write to --out {chosen.out}: {error.strerror}")
    if chosen.command == "paper":
        paper.run(report, chosen.only, chosen.quick, chosen.starts, chosen.processes)
    elif chosen.command == "dynamics":
        dynamics.run(report, chosen.quick)
    else:
        speed.run(
            report, chosen.quick, chosen.sizes, chosen.time_limit, chosen.only, chosen.solvers
        )
    print(f"The tables are in {report.path}.")


def _parser() -> argparse.ArgumentParser:
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--quick", action="store_true", help="small sizes and short limits")
    common.add_argument(
        "--out",
        type=Path,
        default=DEFAULT_OUT,
        metavar="DIR",
        help="where the tables and figures go (default: %(default)s)",
    )
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    commands = parser.add_subparsers(dest="command", required=True)

    reproduce = commands.add_parser("paper", parents=[common], help="the paper's experiments")
    _add_choice(reproduce, "--only", "experiment", paper.EXPERIMENTS)
    reproduce.add_argument(
        "--starts",
        type=_starts,
        metavar="N[,N,N]",
        help=f"for groundwater: the starts of every form, or of each of {', '.join(FORMS)} "
        f"(default: {FULL.starts})",
    )
    reproduce.add_argument(
        "--processes",
        type=_processes,
        default=PROCESSES,
        metavar="N",
        help="how many runs go on at once (default: %(default)s)",
    )

    race = commands.add_parser("speed", parents=[common], help="time and memory beside the peers")
    _add_choice(race, "--only", "experiment", speed.EXPERIMENTS)
    _add_choice(race, "--solvers", "solver", speed.ENTRANTS)
    race.add_argument(
        "--sizes",
        type=_sizes,
        nargs="+",
        action=_Joined,
        metavar="N",
        help=f"numbers of variables (default: {' '.join(map(str, speed.FULL.sizes))})",
    )
    race.add_argument(
        "--time-limit",
        type=_seconds,
        metavar="SECONDS",
        help=f"for each run (default: {speed.FULL.seconds:g})",
    )

    commands.add_parser(
        "dynamics", parents=[common], help="differential equations from poor starts"
    )
    return parser


class _Joined(argparse.Action):
    """Stores the sorted union of the lists given."""

    def __call__(self, parser, namespace, values, option_string=None):
        setattr(namespace, self.dest, sorted({each for group in values for each in group}))


def _add_choice(
    parser: argparse.ArgumentParser, flag: str, kind: str, known: Iterable[str]
) -> None:
    names = list(known)
    parser.add_argument(
        flag,
        type=partial(_some_of, names, kind),
        default=names,
        metavar="NAME,...",
        help=f"some of {', '.join(names)}",
    )


def _some_of(known: list[str], kind: str, text: str) -> list[str]:
    names = text.split(",")
    for name in names:
        if name not in known:
            raise argparse.ArgumentTypeError(
                f"no {kind} is called {name!r}; use {', '.join(known)}"
            )
    return [name for name in known if name in names]


def _starts(text: str) -> dict[str, int]:
    parts = text.split(",")
    parts *= len(FORMS) if len(parts) == 1 else 1
    if len(parts) != len(FORMS) or not all(map(str.isdecimal, parts)) or not any(map(int, parts)):
        raise argparse.ArgumentTypeError(
            f"give one positive number, or one for each form, such as 20,0,150, not {text!r}"
        )
    return dict(zip(FORMS, map(int, parts), strict=True))


def _processes(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"give a positive whole number, not {text!r}")
    return int(text)


def _sizes(text: str) -> list[int]:
    parts = text.split(",")
    if not all(part.isdecimal() and int(part) >= MIN_SIZE for part in parts):
        raise argparse.ArgumentTypeError(
            f"give whole numbers of at least {MIN_SIZE}, such as 1000 10000, not {text!r}"
        )
    return [int(part) for part in parts]


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise argparse.ArgumentTypeError(f"give a positive number of seconds, not {text!r}")
    return seconds


if __name__ == "__main__":
    main()
