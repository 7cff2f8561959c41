"""The paper's experiments, one a module.

Each has ``jobs(quick)``, the runs that it needs, and ``summarise(report, records, quick)``, which
reports their results and returns the paper's claims.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from .. import machine
from ..report import Report
from ..solvers import IPOPT, NO_IPOPT
from . import advection, assimilation, groundwater, groundwater_rivals, profiles
from .pool import PROCESSES, records_of

EXPERIMENTS = {
    "profiles": profiles,
    "4dvar": assimilation,
    "advection": advection,
    "groundwater": groundwater,
    "groundwater-rivals": groundwater_rivals,
}


def run(
    report: Report,
    names: Sequence[str],
    quick: bool,
    starts: Mapping[str, int] | None = None,
    processes: int = PROCESSES,
) -> None:
    """`starts` has the number of them for each form of G_Water."""
    report.heading("The paper's experiments" + (", at small size" if quick else ""))
    report.note(machine.description())
    report.note(
        "lmec is the default preset, and LM-EC the paper preset. ‖C‖ and the projected gradient "
        "‖Wg‖ are measured apart from every solver. An iteration is an accepted step. IPOPT has "
        "the Gauss-Newton Hessian, and so has trust-constr on sparse problems. The paper's data "
        "for its last three experiments are unpublished: ours are seeded, and are not the same."
    )
    if not IPOPT.installed:
        report.note(NO_IPOPT)
    jobs, rows = {name: EXPERIMENTS[name].jobs(quick) for name in names}, []
    if starts and "groundwater" in jobs:
        jobs["groundwater"] = groundwater.jobs(quick, starts)
    for name, records in zip(names, records_of(jobs, processes), strict=True):
        rows += [(name, *claim) for claim in EXPERIMENTS[name].summarise(report, records, quick)]

    report.heading("The paper's claims, and this run")
    header = ["experiment", "the paper", "measured", "reproduced"]
    if quick:
        report.note("The sizes and limits of --quick are not the paper's, so there is no verdict.")
        header, rows = header[:-1], [row[:-1] for row in rows]
    report.table(header, rows)
