"""The private costs of five-vehicles.toml."""


class Vehicle:
    """Would like 10 kW: its cost is (θ − 10)²."""

    def gradient(self, x, rng):
        return 2 * (x - 10)


def make(name):
    return Vehicle()
