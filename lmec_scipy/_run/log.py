"""The iterates of a run, the kernel's and then the general loop's: its history, and the best."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._linalg.matrices import Array, largest
from .._solver.progress import Iterate
from .options import Options
from .report import history_of
from .single import Visit


class Log:
    """`tell` is called once for each iterate; True stops the run."""

    def __init__(self, options: Options, tell: Callable[[Visit | Iterate], bool] | None) -> None:
        self._tell, self._ctol = tell, options.tolerances.ctol
        self.number, self.stopped = -1, False
        self.best: Any = None
        self._standing = (0.0, 0.0)
        #: The kernel's iterates work out their last figures only if the history is read.
        self._kernel: list[tuple[tuple[float, ...], Visit]] = []
        self._general: list[tuple[float, ...]] = []

    def record(self, iterate: Visit | Iterate, nfev: int) -> bool:
        if iterate.number <= self.number:  # The general loop begins where the kernel left off.
            return False
        self.number, (violation, cost) = iterate.number, _figures(iterate)
        standing = violation if violation > self._ctol else 0.0, cost
        if self.best is None or standing <= self._standing:
            self.best, self._standing = iterate, standing
        if isinstance(iterate, Visit):
            # What was evaluated may be large, and the history has no need of it.
            small = Visit(iterate.number, None, *iterate[2:])  # type: ignore[arg-type]
            self._kernel.append(((nfev, cost, violation), small))
        else:
            self._general.append((nfev, cost, violation, *_control(iterate)))
        self.stopped = self._tell is not None and self._tell(iterate)
        return self.stopped

    def beats(self, one: Visit | Iterate, other: Visit | Iterate) -> bool:
        """Whether the first is feasible and cheaper, or else nearer to feasible."""
        pairs = _figures(one), _figures(other)
        first, second = ((violation * (violation > self._ctol), cost) for violation, cost in pairs)
        return first < second

    def history(self) -> dict[str, Array]:
        rows = [(*row, *_control(visit)) for row, visit in self._kernel]
        return history_of(rows + self._general)


def _figures(iterate: Visit | Iterate) -> tuple[float, float]:
    """The largest violation, and the cost."""
    point = iterate if isinstance(iterate, Visit) else iterate.point
    return 0.0 if point.violation is None else largest(point.violation), point.cost


def _control(iterate: Visit | Iterate) -> tuple[float, float, float]:
    damping = iterate.damping
    return iterate.optimality, damping.tangential, damping.normal
