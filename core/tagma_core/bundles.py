"""JSON with arrays in it, as one `.npz` of an index and a block of bytes.

A zip entry for every array would be too slow for a process that hosts thousands of agents.
"""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from tagma_core.data.npz import read_npz
from tagma_core.files import replacing
from tagma_core.outcome import save_arrays

# No agent's name can start with "$".
_ARRAY = "$array"


def save_bundle(path: Path, tree: Any, *, durable: bool = False) -> None:
    """Write a tree, readable by its owner alone. An array that it holds twice is written once."""
    block = bytearray()
    placed: dict[int, dict[str, Any]] = {}

    def place(array: Any) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        if id(array) not in placed:
            placed[id(array)] = {_ARRAY: [len(block), array.dtype.str, array.shape]}
            block.extend(array.tobytes())
        return placed[id(array)]

    index = json.dumps(tree, default=place).encode()
    with replacing(path, private=True, durable=durable) as file:
        save_arrays(file, {"index": np.frombuffer(index, np.uint8), "block": np.frombuffer(block, np.uint8)})


def load_bundle(path: Path) -> Any:
    """The tree in a file. Damage raises ValueError, KeyError or TypeError."""
    arrays = read_npz(path, limit=2**62)

    def fetch(table: dict[str, Any]) -> Any:
        if _ARRAY not in table:
            return table
        offset, dtype, shape = table[_ARRAY]
        return np.frombuffer(arrays["block"], dtype, math.prod(shape), offset).reshape(shape).copy()

    return json.loads(arrays["index"].tobytes(), object_hook=fetch)
