"""Objectives whose optimum is known. As a file, this also serves `--objective`."""

from pathlib import Path

import numpy as np

MAKE = f"{Path(__file__)}:make"


class Quadratic:
    """½ Σ curvature·(x − centre)², with `noise` added to each gradient."""

    def __init__(self, centre, curvature=1.0, noise=0.0):
        self.centre, self.curvature, self.noise = np.asarray(centre, float), curvature, noise

    def value(self, x):
        return 0.5 * np.sum(self.curvature * (x - self.centre) ** 2)

    def gradient(self, x, rng):
        return self.curvature * (x - self.centre) + self.noise * rng.standard_normal(x.size)


def make(name):
    """agent-k has its optimum at k in every coordinate."""
    return Quadratic(float(name.rpartition("-")[2]) if "-" in name else 0.0)
