import gzip
import io
import struct

import numpy as np
import pytest

from tagma_core.data.idx import is_idx, read_images, read_labels
from tagma_core.data.npz import read_npy, read_npz
from tagma_core.errors import UsageError

ARRAYS = {"x": np.asfortranarray(np.arange(6.0).reshape(2, 3)), "y": np.array(["a", "é"]), "n": np.array(3)}


def saved(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_archive_reads_as_it_was_saved(tmp_path, save):
    save(path := tmp_path / "a.npz", **ARRAYS)
    np.testing.assert_equal(read_npz(path), ARRAYS)


def test_pickled_objects_are_refused(tmp_path):
    np.savez(path := tmp_path / "a.npz", x=np.array([{}], dtype=object))
    with pytest.raises(UsageError, match="pickle"):
        read_npz(path)


def test_a_header_that_promises_terabytes_is_refused(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    (path := tmp_path / "a.npy").write_bytes(saved(np.lib.format.write_array_header_1_0, header))
    with pytest.raises(UsageError, match="promises 8000000000000 bytes and 0 follow"):
        read_npy(path)


def test_the_limit_counts_unzipped_bytes(tmp_path):
    np.savez_compressed(path := tmp_path / "a.npz", x=np.zeros(10_000))
    with pytest.raises(UsageError, match="limit"):
        read_npz(path, limit=10_000)


@pytest.mark.parametrize(
    ("read", "whole"),
    [
        (read_npy, saved(np.save, ARRAYS["x"])),
        (read_npz, saved(np.savez, **ARRAYS)),
        (read_npz, saved(np.savez_compressed, **ARRAYS)),
    ],
    ids=["npy", "npz", "compressed"],
)
def test_damage_to_any_byte_raises_nothing_but_a_message(tmp_path, read, whole):
    rng, path, refused = np.random.default_rng(0), tmp_path / "damaged", 0
    for at in range(len(whole)):
        for content in (whole[:at], whole[:at] + rng.bytes(1) + whole[at + 1 :]):
            path.write_bytes(content)
            try:
                read(path)
            except UsageError:
                refused += 1
    assert refused > len(whole)


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.astype("u1").tobytes()


def test_idx_images_are_read_with_the_labels_beside_them(tmp_path):
    pixels = np.arange(24).reshape(2, 3, 4) * 10
    (images := tmp_path / "t10k-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(pixels)))
    assert is_idx(images)
    np.testing.assert_allclose(read_images(images), pixels.reshape(2, 12) / 255)
    with pytest.raises(UsageError, match="no labels beside it"):
        read_labels(images, 2)
    (labels := tmp_path / "t10k-labels-idx1-ubyte").write_bytes(idx(np.array([7, 2])))
    assert read_labels(images, 2).tolist() == [7, 2]
    with pytest.raises(UsageError, match="each of 3 images"):
        read_labels(images, 3)
    with pytest.raises(UsageError, match="holds labels"):
        read_images(labels)


@pytest.mark.parametrize("length", [0, 3, 9, 16, 39])
def test_a_truncated_idx_file_is_refused(tmp_path, length):
    (path := tmp_path / "images-idx3-ubyte").write_bytes(idx(np.ones((2, 3, 4)))[:length])
    with pytest.raises(UsageError, match="Download it again"):
        read_images(path)
