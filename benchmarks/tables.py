"""How the time and memory of reading a table grow with its size, and how soon one too large is refused.

Run as: python benchmarks/tables.py
"""

import gzip
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet

from tagma_core.data.tables import LIMIT, read_table
from tagma_core.errors import UsageError

NAMES = [f"x{at}" for at in range(20)]
# "About ten times", with room for caches and a busy machine.
WORST_RATIO = 14


def as_text(values, delimiter):
    return "\n".join(delimiter.join(map(str, row)) for row in [NAMES, *values.tolist()])


def write_workbook(path, values):
    book = openpyxl.Workbook()
    for row in [NAMES, *values.tolist()]:
        book.active.append(row)
    book.save(path)


# For each kind: the rows of the smaller table, and how it is written.
KINDS = {
    "CSV": (10_000, lambda path, x: path.write_text(as_text(x, ","))),
    "CSV, decimal commas": (2_000, lambda path, x: path.write_text(as_text(x, ";").replace(".", ","))),
    "CSV, gzipped": (10_000, lambda path, x: path.write_bytes(gzip.compress(as_text(x, ",").encode(), 1))),
    "xlsx": (1_000, write_workbook),
    "Parquet": (5_000, lambda path, x: pyarrow.parquet.write_table(pyarrow.table(list(x.T), NAMES), path)),
}


def read(path):
    table = read_table(path)
    return [table.numbers(name) for name in table.columns]


def seconds(path, times):
    start = time.process_time()
    for _ in range(times):
        read(path)
    return (time.process_time() - start) / times


def peak_bytes(path):
    """The most that Python and NumPy hold at once."""
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def costs(small, large):
    """Processor seconds and bytes of each. They take turns of equal length, so a busy machine slows both."""
    timings = np.min([[seconds(small, 10), seconds(large, 1)] for _ in range(3)], axis=0)
    return np.column_stack([timings, [peak_bytes(small), peak_bytes(large)]])


def seconds_to_refuse(path):
    start = time.process_time()
    try:
        read_table(path)
    except UsageError:
        return time.process_time() - start
    raise AssertionError(f"{path} was not refused")


def main():
    rng, worst = np.random.default_rng(0), 0
    print(
        "| Kind | Rows | Seconds | MB | Time, against a tenth | Memory, against a tenth |\n"
        + "|---" * 6
        + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        small, path = Path(folder) / "small", Path(folder) / "large"
        for kind, (rows, write) in KINDS.items():
            for file, size in ((small, rows), (path, 10 * rows)):
                write(file, rng.normal(size=(size, len(NAMES))).round(5))
            tenth, whole = costs(small, path)
            ratios = whole / tenth
            worst = max(worst, *ratios)
            figures = f"{whole[0]:.2f} | {whole[1] / 1e6:.0f} | {ratios[0]:.1f} | {ratios[1]:.1f}"
            print(f"| {kind} | {size:,} | {figures} |")
        with path.open("wb") as stream:
            stream.truncate(LIMIT + 1)
        print(f"\nOne byte past the limit: refused in {seconds_to_refuse(path):.4f} s")
        path.write_bytes(gzip.compress(b"1,2\n" * 2**18) * 10_000)
        print(
            f"10 GB gzipped to {path.stat().st_size / 1e6:.0f} MB: refused in {seconds_to_refuse(path):.2f} s"
        )
    return worst > WORST_RATIO


if __name__ == "__main__":
    sys.exit(main())
