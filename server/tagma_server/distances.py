"""How far each agent's report stood from the aggregate: grounds for suspicion, and no proof."""

import numpy as np

from tagma_core.arrays import Array
from tagma_server.protocol import Reports

# Longer reports are judged on this many evenly spaced coordinates, so that the record costs next to nothing.
_COLUMNS = 1024


def sampled(round_number: int) -> bool:
    """Whether a round gets the costlier measurements: the first 63, then 32 each time the count doubles."""
    return round_number % (1 << max(round_number.bit_length() - 6, 0)) == 0


def distances(reports: Reports, consensus: Array | None) -> list[float | None]:
    """Each agent's root-mean-square distance from `consensus`, or else from the median. None if absent."""
    length = reports.vectors.shape[1]
    columns = np.linspace(0, length - 1, _COLUMNS).astype(np.intp) if length > _COLUMNS else slice(None)
    rows = reports.vectors[:, columns].astype(np.float64)
    if consensus is None or consensus.shape != (length,):
        ordered = np.sort(rows[reports.present], axis=0)
        centre = ordered[len(ordered) // 2]
    else:
        centre = consensus[columns]
    with np.errstate(over="ignore", invalid="ignore"):
        spread = np.fmin(np.sqrt(np.mean((rows - centre) ** 2, axis=1)), 1e150)
    return [
        float(f"{far:.3g}") if here else None
        for far, here in zip(spread.tolist(), reports.present, strict=True)
    ]
