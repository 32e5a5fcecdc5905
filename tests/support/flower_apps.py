"""Seven Flower clients who pull a model towards their own targets, the last of them a liar."""

import numpy as np

CLIENTS = 7
TARGETS = np.random.default_rng(0).normal(5, 0.1, (CLIENTS, 2, 3)).astype(np.float32)
HONEST_MEAN = TARGETS[:-1].mean(axis=0)
LIES = ["flip", "nan", "shape", "missing", "text", "overflow", "count"]


def initial():
    return [np.zeros((2, 3), np.float32), np.array(0)]


def train(client, lie, weights, counter):
    """The arrays, the number of examples and the loss that a client reports."""
    step = 0.7 * (TARGETS[client] - weights)
    if client < CLIENTS - 1:
        return [weights + step, np.array(counter + 1)], 10, 1.0
    forged = {
        "flip": [weights - 100 * step, np.array(10**9)],
        "nan": [weights * np.nan, counter],
        "shape": [weights.T.copy(), counter],
        "missing": [weights],
        "text": [np.full((2, 3), "x"), counter],
        "overflow": [np.full((2, 3), 1e300), counter],
        "count": [weights - step, counter],
    }
    return forged[lie], 10**9 if lie == "count" else 10, float("nan") if lie == "nan" else 1e6
