"""Whether a round's reports are safe to act on."""

from dataclasses import dataclass

import numpy as np

from tagma_core.allocation.system import System
from tagma_core.arrays import Array
from tagma_server.allocation.windows import Seen

# Relative to a limit's terms, what summing them may lose. A load that meets its limit exactly must pass.
ROUNDING = 1e-14


@dataclass(frozen=True)
class Standing:
    """What came of price number `index`: the reports, the estimated `load`, and the prices that follow.

    `gap` is in units of cost, and estimates how far from optimal the allocations are.
    """

    index: int
    seen: Seen
    faulty: int
    load: Array
    multipliers: Array
    shadow: Array
    gap: float = np.inf
    certified: bool = False


def certify(system: System, seen: Seen, faulty: int, tolerance: float) -> tuple[Array, bool]:
    """The worst-case load, and whether it is within every limit. An equality holds to the tolerance."""
    bound, scales = system.bound(seen.allocations, seen.known, faulty), system.scales(seen.allocations)
    within = bound - system.limits <= np.where(system.equal, tolerance, ROUNDING) * scales
    if not system.equalities or not within.all():
        return bound, bool(within.all())
    shortfall = system.shortfall(seen.allocations, seen.known, faulty)
    return bound, bool((shortfall <= tolerance * scales[system.equal]).all())
