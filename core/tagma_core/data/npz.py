"""NumPy's .npy and .npz files, read without pickle and without believing their headers."""

import math
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from tagma_core.data.text import opened, too_large
from tagma_core.errors import UsageError, one_line

# Bytes of arrays in one file: room for 500 million float64 numbers.
LIMIT = 4 * 2**30
# What zipfile and NumPy's header parser raise on damaged input.
DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    OSError,
    EOFError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


def read_npy(path: Path, *, limit: int = LIMIT) -> NDArray[Any]:
    """The array in a .npy file of at most `limit` bytes."""
    with opened(path) as stream, _reported(path, ".npy"):
        size = path.stat().st_size
        if size > limit:
            raise too_large(path, limit)
        return read_array(stream, size)


def read_npz(path: Path, *, limit: int = LIMIT) -> dict[str, NDArray[Any]]:
    """The arrays in a .npz file by name, provided that together they take at most `limit` bytes."""
    with opened(path) as stream, _reported(path, ".npz"), zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > limit:
            raise too_large(path, limit, " once unzipped")
        arrays = {}
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("it uses a compression that NumPy never writes")
            with archive.open(member) as content:
                arrays[member.filename.removesuffix(".npy")] = read_array(content, member.file_size)
        return arrays


@contextmanager
def _reported(path: Path, kind: str) -> Iterator[None]:
    try:
        # The header is a Python literal, and a damaged one makes the parser warn before it fails.
        with warnings.catch_warnings(action="ignore"):
            yield
    except UsageError:
        raise
    except MemoryError:
        raise UsageError(f"{path} does not fit in this machine's memory. Split it.") from None
    except DAMAGE as error:
        raise UsageError(
            f"{path} is not a readable {kind} file ({one_line(error, 200)}). Save or copy it again."
        ) from None


def read_array(stream: IO[bytes], size: int) -> NDArray[Any]:
    """The array in `size` bytes of the .npy format. Raises one of DAMAGE if they are anything else."""
    version = npy.read_magic(stream)
    shape, _, dtype = (npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds Python objects, which only pickle could load; use arrays of numbers or str"
        )
    if min(shape, default=0) < 0 or dtype.itemsize == 0:
        raise ValueError("its header gives an impossible shape or type")
    promised, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if promised != held:
        raise ValueError(f"its header promises {promised} bytes and {held} follow")
    stream.seek(0)
    array: NDArray[Any] = npy.read_array(stream, allow_pickle=False)
    return array
