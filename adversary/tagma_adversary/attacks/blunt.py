"""Attacks that need no knowledge of the other agents."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import AllowInfNan, Field

from tagma_adversary.attack import Attack, Scene
from tagma_core.arrays import Array

AnyNumber = Annotated[float, AllowInfNan()]


class SignFlip(Attack):
    """Sends −scale times the true reply."""

    scale: float = Field(1, description="How many times longer the lie is than the truth.")

    def forge(self, scene: Scene) -> Array:
        return -self.scale * scene.own


class Constant(Attack):
    """Sends the same value every time."""

    value: AnyNumber | Annotated[list[AnyNumber], Field(min_length=1)] = Field(
        0, description="One number for every coordinate, or a list, which is repeated to the reply's length."
    )

    def forge(self, scene: Scene) -> Array:
        return np.resize(np.asarray(self.value, np.float64), scene.own.shape[1])


class Gaussian(Attack):
    """Sends normal noise in place of the reply."""

    scale: float = Field(1, description="The noise's standard deviation.")

    def forge(self, scene: Scene) -> Array:
        return self.scale * scene.rng.standard_normal(scene.own.shape)


class NotANumber(Attack):
    """Sends NaN."""

    def forge(self, scene: Scene) -> Array:
        return np.array(np.nan)


class Infinity(Attack):
    """Sends infinity."""

    def forge(self, scene: Scene) -> Array:
        return np.array(np.inf)


ATTACKS: Mapping[str, type[Attack]] = {
    "sign_flip": SignFlip,
    "constant": Constant,
    "gaussian": Gaussian,
    "nan": NotANumber,
    "infinity": Infinity,
}
