"""Branch and bound on the (f+1)-th largest cost, with a known L (Liu and Vaidya, section 4)."""

import numpy as np
from numpy.typing import NDArray

from tagma_core.arrays import Indices, Mask
from tagma_server.minmax.cells import DEEPEST, Cells
from tagma_server.minmax.search import Search


class Lipschitz(Search):
    """Divides each cell whose g(c) − L·d is further below the best value than the tolerance allows."""

    def promising(self, cells: Cells) -> Indices:
        floors, best = self.floors(cells), cells.values.argmin()
        unsettled = np.flatnonzero(cells.values[best] - floors > self.allowance(cells))
        # The best cell goes first, since a better value settles others for free.
        return unsettled[np.argsort(np.where(unsettled == best, -np.inf, floors[unsettled]), kind="stable")]

    def sides(self, cuts: NDArray[np.int8]) -> Mask:
        """The long ones, in the problem's own units, which are those of L."""
        lengths = self.halves * 3.0**-cuts
        long: Mask = (lengths > lengths.max(axis=1, keepdims=True) / 2) & (cuts < DEEPEST)
        return long


build = Lipschitz
