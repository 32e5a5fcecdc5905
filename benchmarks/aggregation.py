"""Time every aggregation rule against ByzFL's NumPy and PyTorch paths, in one run.

    python benchmarks/aggregation.py [--all] [--repeats N]

ByzFL runs in a process of its own, on the same float32 rows, and the three take turns. Times are
medians. Ours is the public `aggregate`, so it includes a scan for NaN that ByzFL does not make; "rule"
is the call that a coordinator makes, without it. Exits with 1 if a target is missed.
"""

import argparse
import importlib.util
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
from peers import environment

SIZES = [(21, 4, 10**6), (100, 20, 10**5)]
# ByzFL tries every subset, which it cannot finish at both sizes above.
SEARCH_SIZES = {"mda": SIZES[:1], "smea": [(11, 2, 10**5)]}
TARGETS = {"trimmed_mean": 3, "krum": 4, "nnm+trimmed_mean": 6, "median": 10, "mean_around_median": 15}
# Random, or approximate in ByzFL, so that the two results need not agree.
INEXACT = {"caf", "smea", "bucketing+mean"}
AGREEMENT = 1e-4


def peer_stages(f, steps=3):
    """Each of our aggregators as ByzFL's classes and their arguments; empty where it has none."""
    return {
        "trimmed_mean": [("TrMean", f)],
        "krum": [("Krum", f)],
        "nnm+trimmed_mean": [("NNM", f), ("TrMean", f)],
        "median": [("Median",)],
        "mean_around_median": [("Meamed", f)],
        "mean": [("Average",)],
        "multi_krum": [("MultiKrum", f)],
        "geometric_median": [("GeometricMedian", 1e-6, steps)],
        "centered_clipping(100)": [("CenteredClipping", None, 3, 100.0)],
        "monna": [("MoNNA", f)],
        "caf": [("CAF", f)],
        "mda": [("MDA", f)],
        "smea": [("SMEA", f)],
        "bucketing+mean": [("Bucketing", 2), ("Average",)],
        "clip(100)+mean": [("Clipping", 100.0), ("Average",)],
        "arc+mean": [("ARC", f), ("Average",)],
        "bulyan": [],
        "cge": [],
        "split_clip": [],
        "clipped_gossip+trimmed_mean": [],
    }


def serve():
    """In the peer's environment: run each request from standard input and print its seconds."""
    import torch

    # The package's own __init__ needs torchvision, and its aggregators do not.
    sys.modules["byzfl"] = importlib.util.module_from_spec(importlib.util.find_spec("byzfl"))
    from byzfl import aggregators

    for line in sys.stdin:
        folder, stages, path = json.loads(line)
        # Read afresh, because some of its stages overwrite their input.
        x = np.load(Path(folder, "rows.npy"))
        result = torch.from_numpy(x) if path == "torch" else x
        chain = [getattr(aggregators, name)(*arguments) for name, *arguments in stages]
        start = time.perf_counter()
        for stage in chain:
            result = stage(result)
        seconds = time.perf_counter() - start
        np.save(Path(folder, "result.npy"), np.asarray(result))
        print(seconds, flush=True)


class Peer:
    def __init__(self, process, folder):
        self.process, self.folder = process, folder

    def run(self, stages, path):
        print(json.dumps([str(self.folder), stages, path]), file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        if not answer:
            sys.exit("ByzFL stopped. See its message above.")
        # Its idle threads spin for a moment, which would be charged to whoever runs next.
        time.sleep(0.1)
        return float(answer)

    def gap(self, ours):
        """How far its last result lies from ours, relative to the length of ours."""
        return np.linalg.norm(np.load(self.folder / "result.npy") - ours) / np.linalg.norm(ours)


def rows(n, f, d):
    """Honest rows of unequal spread around a common point, and f liars beside them."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, d), np.float32)
    x *= rng.uniform(0.5, 1.5, (n, 1)).astype(np.float32)
    x[-f:] += 3
    return x


def seconds_of(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def compare(peer, x, f, rule, repeats):
    """Print one line of the table, and say whether it meets its target."""
    from tagma_core.aggregation import Aggregator, aggregate

    aggregator = Aggregator.parse(rule)
    # ByzFL's centered clipping starts from the origin; `aggregate` has to find a centre of its own.
    previous = np.zeros(x.shape[1], x.dtype)
    ours = aggregator(x, f, previous=previous)
    aggregate(x, f, rule)
    tracemalloc.start()
    aggregate(x, f, rule)
    memory = tracemalloc.get_traced_memory()[1] / x.nbytes
    tracemalloc.stop()

    stages = peer_stages(f)[rule]
    if rule == "geometric_median":
        # Equal accuracy: give ByzFL as many steps as it needs to reach our answer.
        for steps in range(3, 60):
            stages = peer_stages(f, steps)[rule]
            peer.run(stages, "torch")
            if peer.gap(ours) < AGREEMENT:
                break
    times = {"ours": [], "rule": [], "torch": [], "numpy": []}
    for _ in range(repeats):
        for _ in range(3):
            times["ours"].append(seconds_of(lambda: aggregate(x, f, rule)))
            times["rule"].append(seconds_of(lambda: aggregator(x, f, previous=previous)))
        for path in ("torch", "numpy") if stages else ():
            times[path].append(peer.run(stages, path))
    ms = {who: 1000 * statistics.median(seconds) for who, seconds in times.items() if seconds}
    line = f"{rule:28}{ms['ours']:8.1f}{ms['rule']:8.1f}{memory:8.2f}"
    met = True
    if stages:
        best, target, gap = min(ms["numpy"], ms["torch"]), TARGETS.get(rule, 1), peer.gap(ours)
        if rule in TARGETS:
            met = best / ms["ours"] >= target and memory < 0.5
        else:
            met = best >= ms["rule"]
        # Near ties in float32 let mean_around_median keep another value in a few columns.
        agrees = rule in INEXACT or gap < (1e-2 if rule == "mean_around_median" else AGREEMENT)
        line += f"{ms['numpy']:9.1f}{ms['torch']:9.1f}{best / ms['ours']:8.1f}{best / ms['rule']:8.1f}"
        line += f"{target:8}{gap:9.0e}{'' if met else '  MISSED'}{'' if agrees else '  DISAGREES'}"
        met = met and agrees
    print(line, flush=True)
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rules", nargs="*", help="default: the five with a target of their own")
    parser.add_argument("--all", action="store_true", help="every rule and pre-aggregator")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    known = list(peer_stages(0))
    if options.repeats < 1 or not set(options.rules) <= set(known):
        parser.error(f"give at least one repeat, and rules from: {', '.join(known)}")
    rules = known if options.all else options.rules or list(TARGETS)
    python = environment("byzfl", ["torch==2.13.0", "numpy", "scipy"], ["--no-deps", "byzfl==0.0.11"])
    # The peer gets every core, whatever limits this shell has set.
    variables = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    met = True
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(
            [python, "-c", "import aggregation; aggregation.serve()"],
            cwd=Path(__file__).parent,
            env=variables,
            **pipes,
        ) as process,
    ):
        peer = Peer(process, Path(folder))
        print("Times in ms; memory is our peak as a share of the input; × is ByzFL's faster path over ours.")
        for n, f, d in [*SIZES, *SEARCH_SIZES["smea"]]:
            chosen = [rule for rule in rules if (n, f, d) in SEARCH_SIZES.get(rule, SIZES)]
            if not chosen:
                continue
            x = rows(n, f, d)
            np.save(peer.folder / "rows.npy", x)
            print(
                f"\n{f'n = {n}, f = {f}, d = {d:,}':32}ours    rule  memory    NumPy  PyTorch"
                "  × ours  × rule  target      gap"
            )
            for rule in chosen:
                met &= compare(peer, x, f, rule, options.repeats)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
