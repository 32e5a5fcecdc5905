"""A user's own objective: loading it, and checking what it returns."""

import importlib.util
import sys
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from tagma_core.arrays import Array
from tagma_core.errors import TagmaError, UsageError, one_line


class ObjectiveError(TagmaError):
    """An objective raised, or returned something other than the numbers asked for."""


class Objective:
    """Any object with the methods that its protocol needs, made safe to call.

    The object gets copies and its results are copied, so it may change its arguments and reuse its buffers.
    """

    def __init__(self, own: Any) -> None:
        self.own = own

    def has(self, method: str) -> bool:
        return callable(getattr(self.own, method, None))

    def require(self, signature: str) -> None:
        if not self.has(signature.partition("(")[0]):
            raise UsageError(
                f"the objective ({type(self.own).__name__}) has no method {signature}, "
                "which this protocol needs. Add it."
            )

    def gradient(self, point: Array, rng: np.random.Generator) -> Array:
        return self._numbers("gradient", point.shape, point.copy(), rng)

    def borrowed_gradient(self, point: Array, rng: np.random.Generator) -> Array:
        """Not copied, so it holds only until the next call of any objective."""
        return self._numbers("gradient", point.shape, point.copy(), rng, copy=False)

    def value(self, point: Array) -> float:
        return float(self._numbers("value", (), point.copy()))

    def project(self, point: Array) -> Array:
        return self._numbers("project", point.shape, point.copy())

    def _numbers(self, method: str, shape: tuple[int, ...], *arguments: object, copy: bool = True) -> Array:
        try:
            returned = getattr(self.own, method)(*arguments)
            numbers = np.array(returned) if copy else np.asarray(returned)
        except Exception as error:
            raise ObjectiveError(f"{method}() raised {describe(error)}") from error
        if numbers.dtype.kind not in "fiu":
            raise ObjectiveError(f"{method}() returned {one_line(repr(returned), 60)}, not real numbers")
        if numbers.shape != shape:
            if numbers.size != 1 or shape not in ((), (1,)):
                raise ObjectiveError(f"{method}() returned shape {numbers.shape}, and {shape} is needed")
            numbers = numbers.reshape(shape)
        return numbers if numbers.dtype.char in "fd" else numbers.astype(np.float64)


def describe(error: BaseException) -> str:
    """An exception from a user's code in one line, with the place where it was raised."""
    place, trace = "", error.__traceback__
    while trace is not None:
        place = f" at {Path(trace.tb_frame.f_code.co_filename).name}:{trace.tb_lineno}"
        trace = trace.tb_next
    return f"{type(error).__name__}: {one_line(error, 300)}{place}"


def split_reference(reference: str) -> tuple[Path, str]:
    """The file and the function of `FILE.py:MAKE`."""
    file, _, function = reference.rpartition(":")
    if not file.endswith(".py") or not function.isidentifier():
        raise UsageError(f"'{one_line(reference)}' does not name a function. Write it as FILE.py:make.")
    return Path(file), function


def load_maker(reference: str) -> Callable[..., Any]:
    """The function that `FILE.py:MAKE` names. Whatever it raises becomes a one-line error."""
    file, name = split_reference(reference)
    if not file.is_file():
        raise UsageError(f"{file}: no such file. Check the path.")
    module_name = "tagma_user_" + sha256(bytes(file.resolve())).hexdigest()[:16]
    spec = importlib.util.spec_from_file_location(module_name, file)
    assert spec is not None
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
    # As under `python FILE.py`, the file may import its neighbours.
    if (folder := str(file.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        # Not through the loader, whose bytecode cache misses an edit made within the same second.
        exec(compile(file.read_bytes(), file, "exec"), module.__dict__)
    except Exception as error:
        raise UsageError(f"{file}: loading it raised {describe(error)}") from error
    function = getattr(module, name, None)
    if not callable(function):
        raise UsageError(f"{file} has no function {name}. Define it, or name another after the colon.")

    def make(*arguments: object) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            raise UsageError(f"{file}: {name}() raised {describe(error)}") from error

    return make
