"""A fit as a value: checked once, and solved as often as profiles and starts need."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._linalg.matrices import Array
from .blocks import Block, Joined
from .data import Data
from .losses import Deviance, Loss, SparingPriors
from .names import by_name
from .noise import NORMAL, Noise
from .parameters import Parameters
from .settings import DEFAULT, Settings


@dataclass(frozen=True)
class Description:
    parameters: Parameters
    blocks: tuple[Block, ...]
    noise: Noise = NORMAL
    #: In any form that ``minimize`` takes.
    constraints: Any = ()
    settings: Settings = DEFAULT

    @property
    def priors(self) -> int:
        """How many of the residuals, the last ones, belong to priors."""
        priors = self.parameters.priors
        return 0 if priors is None else priors.indices.size

    @property
    def sets(self) -> list[Data]:
        """The data of the blocks that have any."""
        return [data for block in self.blocks for data in getattr(block, "sets", ())]

    @property
    def residuals(self) -> Block:
        if len(self.blocks) == 1 and self.parameters.priors is None:
            return self.blocks[0]
        return Joined(self.blocks, self.parameters.priors)

    @property
    def loss(self) -> Loss | Deviance | SparingPriors | None:
        """What turns `residuals` into those whose squares are summed."""
        loss = self.noise.loss
        return SparingPriors(loss, self.priors) if loss and self.priors else loss

    def at(
        self, start: Array, lower: Array | None = None, upper: Array | None = None
    ) -> Description:
        """The same fit from another start, which is clipped, and perhaps within other bounds."""
        old = self.parameters
        lower, upper = old.lower if lower is None else lower, old.upper if upper is None else upper
        start = np.minimum(np.maximum(start, lower), upper)
        new = replace(old, start=start, lower=lower, upper=upper, defaults=None)
        return replace(self, parameters=new)


def describe(
    parameters: Parameters,
    blocks: Sequence[Block],
    noise: Noise,
    constraints: Any,
    settings: Settings,
    named: bool = True,
) -> Description:
    """With the user's `constraints`. If `named`, their functions may say ``p["rate"]``."""
    if named and parameters.names is not None:
        constraints = by_name(constraints, parameters.names)
    elif not isinstance(constraints, tuple) and isinstance(constraints, Iterator):
        constraints = list(constraints)
    pattern = settings.options.jac_sparsity
    if pattern is not None and parameters.priors is not None:
        pattern = Joined(blocks, parameters.priors).over_priors(pattern)
        settings = settings.with_options(jac_sparsity=pattern)
    return Description(parameters, tuple(blocks), noise, constraints, settings)
