"""Small allocation jobs."""

import numpy as np

import tagma


class Quadratic:
    """Σ weight·(θ − want)² + slope·θ."""

    def __init__(self, want, weight=1.0, slope=0.0):
        self.want, self.weight, self.slope = want, weight, slope

    def gradient(self, x, rng):
        return 2 * self.weight * (x - self.want) + self.slope


def make(name):
    return Quadratic(10.0)


def job(count, limit, faulty=0, upper=10.0, dimension=1, attack=None, problem=None, **protocol):
    """Agents in [0, upper], with a limit on the total of each coordinate."""
    return {
        "agents": {"count": count, "faulty": faulty},
        "problem": {
            "kind": "custom",
            "dimension": dimension,
            "domain": {"kind": "box", "lower": 0, "upper": upper},
            "constraints": {"a": np.eye(dimension), "b": limit},
            **(problem or {}),
        },
        "protocol": {"name": "admm", **protocol},
        "attack": attack or {},
    }


def five_vehicles(faulty=0, attack=None, **protocol):
    """The paper's running example, whose costs are all `Quadratic(10)`."""
    boxes = {f"agent-{place}": {"lower": [0], "upper": [7]} for place in range(3)}
    return job(5, 25, faulty, attack=attack, problem={"boxes": boxes}, **protocol)


def solve(tables, objectives=None, **options):
    return tagma.run(tables, objectives, transport="memory", **options)
