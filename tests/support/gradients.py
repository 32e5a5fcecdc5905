"""Running custom problems whose agents are plain functions gradient(x, rng)."""

from types import SimpleNamespace

import tagma

HUGE_LIE = {"name": "constant", "value": 1e308}


def solve(name, problem, gradients, *, faulty=0, attack=None, seed=0, rounds=200, **settings):
    job = {
        "seed": seed,
        "agents": {"faulty": faulty},
        "problem": {"kind": "custom", **problem},
        "protocol": {"name": name, "rounds": rounds, **settings},
        "attack": attack or {},
    }
    return tagma.run(job, [SimpleNamespace(gradient=each) for each in gradients], transport="memory")


def flaky(gradient, chance):
    """An agent that gives no reply in about this share of the rounds."""

    def sometimes(x, rng):
        if rng.random() < chance:
            raise ConnectionError("offline")
        return gradient(x, rng)

    return sometimes
