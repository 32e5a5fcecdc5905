"""IDX, the format in which MNIST and its relatives are published."""

import math
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tagma_core.data.text import read_bytes
from tagma_core.errors import UsageError

# Bytes, also after unzipping. The largest EMNIST file takes 522 MiB.
LIMIT = 2**30
_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_IMAGES = re.compile(r"images([-._])idx\d", re.IGNORECASE)


def is_idx(path: Path) -> bool:
    """Whether a file is named as IDX files are, such as train-images-idx3-ubyte.gz."""
    return bool(re.search(r"idx\d-[a-z]+(\.gz)?$", path.name, re.IGNORECASE))


def read_idx(path: Path, *, limit: int = LIMIT) -> NDArray[Any]:
    """The array in an IDX file, gzipped or not."""
    raw = read_bytes(path, limit=limit)
    if len(raw) < 8 or raw[:2] != b"\0\0" or raw[2] not in _TYPES or not 1 <= raw[3] <= 8:
        raise UsageError(f"{path} is not an IDX file. Download it again.")
    dtype, start = np.dtype(_TYPES[raw[2]]), 4 + 4 * raw[3]
    shape = struct.unpack(f">{raw[3]}I", raw[4:start].ljust(start - 4, b"\0"))
    promised = math.prod(shape) * dtype.itemsize
    held = max(0, len(raw) - start)
    if promised == 0 or promised != held:
        raise UsageError(f"{path} promises {promised:,} bytes of data and holds {held:,}. Download it again.")
    return np.frombuffer(raw, dtype, offset=start).reshape(shape).astype(dtype.newbyteorder("="), copy=False)


def read_images(path: Path) -> NDArray[np.float64]:
    """One row for each image. Bytes are brought from 0…255 to 0…1."""
    images = read_idx(path)
    if images.ndim < 2:
        raise UsageError(f"{path} holds labels. Name the file of images; its labels are found beside it.")
    rows = images.reshape(len(images), -1).astype(np.float64)
    if images.dtype == np.uint8:
        rows /= 255
    return rows


def read_labels(images: Path, count: int) -> NDArray[np.int64]:
    """The `count` labels in the file that lies beside a file of images."""
    name = _IMAGES.sub(r"labels\1idx1", images.name).removesuffix(".gz")
    found = [path for path in (images.with_name(name), images.with_name(f"{name}.gz")) if path.is_file()]
    if not _IMAGES.search(images.name) or not found:
        raise UsageError(
            f"{images} has no labels beside it. Name the two files like train-images-idx3-ubyte and "
            "train-labels-idx1-ubyte, in one folder."
        )
    labels = read_idx(found[0])
    if labels.shape != (count,) or labels.dtype.kind == "f":
        raise UsageError(
            f"{found[0]} does not hold one whole number for each of {count:,} images. Use its pair."
        )
    return labels.astype(np.int64)


def images_in(folder: Path) -> tuple[Path, Path | None]:
    """A folder's file of training images, and its file of test images if it has one."""
    files = [path for path in sorted(folder.iterdir()) if path.is_file() and is_idx(path)]
    # A file may lie there both gzipped and not.
    images = {path.name.removesuffix(".gz").lower(): path for path in files if _IMAGES.search(path.name)}
    train = [path for name, path in images.items() if "train" in name]
    test = [path for name, path in images.items() if "t10k" in name or "test" in name]
    if len(train) != 1 or len(test) > 1:
        raise UsageError(
            f"{folder} is a folder, and not one with a single set of IDX files such as "
            "train-images-idx3-ubyte. Name a file inside it."
        )
    return train[0], test[0] if test else None
