"""Several data sets as one block of residuals, each with its model and its own parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._linalg.matrices import Array, to_dense
from .blocks import Misfit
from .data import Data
from .parameters import Parameters


class Member(NamedTuple):
    """One set, as if it were fitted alone; and the places of its parameters among all."""

    misfit: Misfit
    parameters: Parameters
    places: Array


class DataSets:
    """The residuals of each member in turn, as a function of all `size` parameters."""

    def __init__(self, members: Sequence[Member], size: int) -> None:
        self.members, self._size = members, size

    @property
    def sets(self) -> list[Data]:
        return [member.misfit.data for member in self.members]

    def __call__(self, parameters: Array) -> Array:
        return np.concatenate([misfit(parameters[places]) for misfit, _, places in self.members])

    @property
    def jacobian(self) -> Callable[[Array], Any] | None:
        return self._jacobian if all(each.misfit.jacobian for each in self.members) else None

    def pattern(self) -> sp.csr_array:
        """A set's rows are full in its own columns, and empty elsewhere."""
        shapes = ((each.misfit.data.y.size, each.places.size) for each in self.members)
        return self._spread([np.ones(shape) for shape in shapes])

    def _jacobian(self, parameters: Array) -> sp.csr_array:
        blocks = []
        for misfit, _, places in self.members:
            assert misfit.jacobian is not None
            block, shape = misfit.jacobian(parameters[places]), (misfit.data.y.size, places.size)
            block = to_dense(block)
            if block.shape != shape and not (places.size == 1 and block.shape == shape[:1]):
                raise ValueError(
                    f"`jac` returned shape {block.shape} for {misfit.data.x_label}; it must return "
                    f"{shape}, with a column for each of that model's parameters."
                )
            blocks.append(block)
        return self._spread(blocks)

    def _spread(self, blocks: list[Array]) -> sp.csr_array:
        places, rows = [member.places for member in self.members], list(map(len, blocks))
        columns = [each[None].repeat(count, 0) for each, count in zip(places, rows, strict=True)]
        ends = np.repeat(list(map(len, places)), rows).cumsum()
        parts = np.concatenate(blocks, None), np.concatenate(columns, None), np.append(0, ends)
        matrix = sp.csr_array(parts, shape=(ends.size, self._size))
        matrix.sort_indices()
        return matrix
