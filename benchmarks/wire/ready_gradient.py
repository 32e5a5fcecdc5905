"""An objective that costs nothing, so that a round is only the wire and the aggregation."""

import zlib

import numpy as np


class Ready:
    def __init__(self, name):
        self.seed, self.answer = zlib.crc32(name.encode()), None

    def gradient(self, x, rng):
        if self.answer is None:
            self.answer = np.random.default_rng(self.seed).standard_normal(x.size, np.float32)
        return self.answer


make = Ready
