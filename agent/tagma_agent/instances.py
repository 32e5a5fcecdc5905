"""The arrays that define a synthetic problem, as `tagma split` writes them."""

import numpy as np

from tagma_core.arrays import Array, NamedArrays
from tagma_core.errors import UsageError


def required(private: NamedArrays, key: str, shape: tuple[int, ...], name: str) -> Array:
    array = private.get(key)
    if array is None or array.shape != shape or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise UsageError(
            f"the data of {name} needs an array '{key}' of finite numbers with shape {shape}. "
            "Use the file that `tagma split` writes for this job."
        )
    return array.astype(np.float64, copy=False)
