"""A run written down between two rounds: one `.npz` of a JSON header and the state's arrays."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tagma_core.arrays import NamedArrays
from tagma_core.data.npz import read_npz
from tagma_core.errors import UsageError, one_line
from tagma_core.files import replacing
from tagma_core.outcome import save_arrays

FORMAT = 1


@dataclass(frozen=True)
class Checkpoint:
    """`secret` seeds the coordinator's draws. `history_bytes` is the history's length after `step` rounds."""

    run: str
    secret: str
    step: int
    state: Any
    history_bytes: int = 0


def save_checkpoint(path: Path, checkpoint: Checkpoint, job: Mapping[str, str]) -> None:
    header = {
        "format": FORMAT,
        "job": job,
        "run": checkpoint.run,
        "secret": checkpoint.secret,
        "step": checkpoint.step,
        "history_bytes": checkpoint.history_bytes,
    }
    arrays = {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    arrays.update(_flattened(checkpoint.state, "state"))
    with replacing(path, private=True) as file:
        save_arrays(file, {**arrays, "digest": np.frombuffer(_digest(arrays), np.uint8)})


def load_checkpoint(path: Path, like: Any, job: Mapping[str, str]) -> Checkpoint:
    """Read a checkpoint of the job with this fingerprint, whose state has the types of `like`."""
    remedy = "It is left untouched. Restore a copy, or choose another --out."
    try:
        arrays = read_npz(path)
        header = json.loads(arrays["header"].tobytes())
        if (version := header["format"]) != FORMAT:
            raise NotImplementedError(one_line(version, 20))
        if arrays.pop("digest").tobytes() != _digest(arrays):
            raise ValueError("its digest does not match")
        if not (differing := [part for part in job if header["job"][part] != job[part]]):
            state = _restored(like, arrays, "state")
            run, secret = str(header["run"]), str(header["secret"])
            return Checkpoint(run, secret, int(header["step"]), state, int(header["history_bytes"]))
    except NotImplementedError as error:
        raise UsageError(f"{path} has format {error}, and this Tagma reads {FORMAT}. Upgrade it.") from None
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).removeprefix(f"{path}: ")
        raise UsageError(f"{path} is damaged ({one_line(cause, 200).rstrip('.')}). {remedy}") from None
    raise UsageError(
        f"{path} belongs to another job, with different {' and '.join(differing)}. "
        "It is left untouched. Use that job, or choose another --out."
    )


def _digest(arrays: NamedArrays) -> bytes:
    digest = sha256()
    for key, array in sorted(arrays.items()):
        digest.update(f"{key} {array.dtype.str} {array.shape}".encode())
        digest.update(array.tobytes())
    return digest.digest()


def _flattened(state: Any, key: str) -> dict[str, NDArray[Any]]:
    if not is_dataclass(state):
        array = np.asarray(state)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"{key} is {type(state).__name__}, and a state holds only arrays and numbers")
        return {key: array}
    parts = (_flattened(getattr(state, field.name), f"{key}.{field.name}") for field in fields(state))
    return {name: array for part in parts for name, array in part.items()}


def _restored(like: Any, arrays: NamedArrays, key: str) -> Any:
    if isinstance(like, np.ndarray):
        return arrays[key]
    if np.isscalar(like):
        return arrays[key].item()
    parts = {
        field.name: _restored(getattr(like, field.name), arrays, f"{key}.{field.name}")
        for field in fields(like)
    }
    return replace(like, **parts)
