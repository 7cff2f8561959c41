"""G_Water: how often the parameters are recovered from seeded random starts, in three forms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .. import figures, solvers
from ..problems.groundwater import TRUE_PARAMETERS, bounded_groundwater, groundwater, identifiable
from ..report import Report
from ..solvers import IPOPT, LMEC
from .claims import Claim, beyond, verdict
from .pool import Job
from .referee import OUT_OF_TIME, Record, Rules


@dataclass(frozen=True)
class Plan:
    #: Points in space and in time.
    grid: tuple[int, int]
    starts: int
    rules: Rules

    @property
    def title(self) -> str:
        return f"G_Water with {2 * self.grid[0] * self.grid[1] + TRUE_PARAMETERS.size} unknowns"


FULL = Plan((16, 197), 150, Rules(1000, seconds=20))
QUICK = Plan((6, 24), 3, Rules(1000, seconds=1))
FORMS = {
    "paper's": groundwater,
    "divided": partial(groundwater, divided=True),
    "bounded": bounded_groundwater,
}
#: The relative error within which every identifiable parameter must lie.
RECOVERED = 0.01
#: Our level of ‖C‖ + ‖Wg‖ for a run that has converged.
CONVERGED = 1e-4

#: A form, a solver's name and a seed.
Key = tuple[str, str, int]


def jobs(quick: bool, starts: Mapping[str, int] | None = None) -> dict[Key, Job]:
    plan = QUICK if quick else FULL
    return {
        (form, solver.name, seed): Job(solver, partial(build, seed, *plan.grid), plan.rules)
        for form, build in FORMS.items()
        for solver in solvers.installed([LMEC, IPOPT])
        for seed in range(starts[form] if starts else plan.starts)
    }


def summarise(report: Report, records: Mapping[Key, Record], quick: bool) -> list[Claim]:
    plan = QUICK if quick else FULL
    results: dict[str, dict[str, list[Record]]] = {}
    for (form, name, _), record in records.items():
        results.setdefault(form, {}).setdefault(name, []).append(record)

    report.heading(plan.title)
    report.note(
        f"Both solvers have the same starts, sparse Jacobians and {plan.rules}. Recovered means D, "
        f"V, α/θ_m and α/θ_im each within {RECOVERED:.0%} of the truth. Converged means "
        f"‖C‖ + ‖Wg‖ < {CONVERGED:g}, which does not show that."
    )
    report.table(
        ["form", "solver", "starts", "recovered", "converged", "median iterations", OUT_OF_TIME],
        [[form, name, *_row(own)] for form, runs in results.items() for name, own in runs.items()],
    )
    panels = {
        f"{form} form": {name: [parameter_error(r.x) for r in own] for name, own in runs.items()}
        for form, runs in results.items()
    }
    title = f"{plan.title}: how near the four identifiable parameters end"
    report.figure("groundwater", figures.recovery, title, panels, RECOVERED)
    return _claims(results)


def parameter_error(x: np.ndarray) -> float:
    """The largest relative error of the identifiable parameters; infinite if one is undefined."""
    with np.errstate(all="ignore"):
        error = np.abs(identifiable(x) / identifiable(TRUE_PARAMETERS) - 1).max()
    return np.inf if np.isnan(error) else float(error)


def recovered(x: np.ndarray) -> bool:
    """Whether the identifiable parameters are the true ones.

    Examples
    --------
    >>> recovered(TRUE_PARAMETERS * [2, 2, 1, 2, 1]), recovered(2 * TRUE_PARAMETERS)
    (True, False)
    """
    return parameter_error(x) <= RECOVERED


def _row(records: Sequence[Record]) -> list[object]:
    return [
        len(records),
        sum(recovered(r.x) for r in records),
        sum(r.violation + r.stationarity < CONVERGED for r in records),
        f"{np.median([r.iterations for r in records]):g}",
        sum(r.ending == OUT_OF_TIME for r in records),
    ]


def _claims(results: Mapping[str, Mapping[str, Sequence[Record]]]) -> list[Claim]:
    claims = []
    for form, runs in results.items():
        counts = [
            f"by {name} from {sum(recovered(r.x) for r in own)} of {len(own)} starts"
            for name, own in runs.items()
        ]
        claims.append(
            beyond(f"in the {form} form, the parameters are recovered {', '.join(counts)}")
        )
    if "paper's" in results:
        initial = [sum(r.trace[0][1:]) for r in results["paper's"][LMEC.name]]
        typical = np.median(initial)
        measured = f"{min(initial):.1e} to {max(initial):.1e}, with median {typical:.1e}"
        words = "‖C‖ + ‖Wg‖ typically starts at 1e4 to 1e6"
        claims.append(Claim(words, measured, verdict(1e4 <= typical <= 1e6)))
    return claims
