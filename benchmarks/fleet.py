"""How an allocation job's time and memory grow from 1,000 agents to 10,000, over gRPC with an adversary.

    python benchmarks/fleet.py [AGENTS]...

Memory is the peak resident size of the coordinator, which also made the agents' data. Linux only.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import tagma


def measure(agents):
    job = {
        "agents": {"count": agents, "faulty": agents // 100},
        "problem": {"kind": "charging_study"},
        "protocol": {"name": "admm"},
        "attack": {"name": "under_report"},
    }
    started = time.perf_counter()
    result = tagma.run(job, processes=4, measure=lambda *_: {"end": time.perf_counter()})
    assert all(line["replies"] == agents for line in result.history)
    return {
        "status": result.summary["status"]
        + (", certified" if result.summary["certified"] else ", NOT certified"),
        "rounds": result.summary["rounds"],
        "seconds": time.perf_counter() - started,
        "round": 1000 * float(np.median(np.diff([line["end"] for line in result.history]))),
        "coordinator": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def main(sizes):
    print("| Agents | End | Rounds | Whole run, s | Round, ms | Ratio | Coordinator's memory, MB | Ratio |")
    print("|--:|---" + "|--:" * 6 + "|")
    first = None
    for agents in sizes:
        # A process for each size, since a peak never falls.
        run = json.loads(subprocess.check_output([sys.executable, __file__, "--one", str(agents)]))
        first = first or run
        times = f"{run['seconds']:.1f} | {run['round']:.0f} | {run['round'] / first['round']:.1f}"
        memory = f"{run['coordinator']:.0f} | {run['coordinator'] / first['coordinator']:.1f}"
        print(f"| {agents:,} | {run['status']} | {run['rounds']} | {times} | {memory} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(int(sys.argv[2]))))
    else:
        main([int(size) for size in sys.argv[1:]] or [1000, 10_000])
