"""An agent in a learning job."""

from dataclasses import dataclass
from pathlib import Path

from tagma_agent.responder import Dice, Gradients, Memory, Responder
from tagma_core.arrays import Array, NamedArrays
from tagma_core.errors import PeerError, UsageError
from tagma_core.learning.scaling import Scaling, summary
from tagma_core.learning.shape import Shape
from tagma_core.models import EmpiricalLoss
from tagma_core.objectives import Objective
from tagma_core.outcome import Outcome
from tagma_core.queries import Briefing, Notice, Query

_MODEL_KEYS = ("features", "label", "classes", "categories", "date_columns", "bias", "scaling")


@dataclass(frozen=True)
class Unscaled:
    """An agent's rows, which make a loss once their scale is known."""

    data: NamedArrays


class Learner(Responder):
    """Reports a linear model's gradients, on rows scaled as each query says if the job has scaling."""

    def __init__(self, objective: Objective, briefing: Briefing, name: str) -> None:
        self._briefing, self._name = briefing, name
        self._shape = Shape.of(briefing.kind, briefing.settings)
        self._scaling: Scaling | None = None
        if not self._shape.scaling:
            self._gradients = Gradients(objective, briefing.settings["momentum"])
        elif isinstance(objective.own, Unscaled):
            self._data = objective.own.data
        else:
            raise UsageError("an objective of your own cannot be scaled. Set problem.scaling = false.")

    @property
    def stateful(self) -> bool:
        return bool(self._briefing.settings["momentum"])

    def respond(self, query: Query, memory: Memory, dice: Dice) -> tuple[Array, Memory]:
        if self._shape.scaling:
            if query.kind == "summary":
                return summary(self._data["x"], self._shape), memory
            self._adopt(query)
        return self._gradients.respond(query, memory, dice)

    def _adopt(self, query: Query) -> None:
        parts = [query.arrays[key] for key in ("centre", "scale") if key in query.arrays]
        if [part.shape for part in parts] != [(self._shape.columns,)] * 2:
            raise PeerError("the coordinator sent a query without the scale of the features")
        if self._scaling is None or not self._scaling.same_as(Scaling(*parts)):
            self._scaling = Scaling(*(part.copy() for part in parts))
            loss = _loss({**self._data, "x": self._scaling(self._data["x"])}, self._briefing, self._name)
            self._gradients = Gradients(Objective(loss), self._briefing.settings["momentum"])

    def conclude(self, notice: Notice, memory: Memory) -> Outcome:
        """The solution with all that `tagma predict` needs, so that each site can use the model."""
        if self._shape.scaling and self._scaling is None:
            warning = "This agent never heard the features' scale. Predict from the coordinator's folder."
            return Outcome(notice.solution, notice.status, warnings=[warning])
        settings = self._briefing.settings
        model = {"kind": self._shape.kind, **{key: settings[key] for key in _MODEL_KEYS if key in settings}}
        if self._scaling is not None:
            model.update(self._scaling.stored())
        return Outcome(notice.solution, notice.status, details={"model": model})


def read(path: Path, briefing: Briefing, name: str) -> NamedArrays:
    # The agents of a local run are handed their rows, and start sooner without the readers.
    from tagma_core.learning.files import read_rows

    return read_rows(path, Shape.of(briefing.kind, briefing.settings), briefing.settings)


def objective(private: NamedArrays, briefing: Briefing, name: str) -> EmpiricalLoss | Unscaled:
    return Unscaled(private) if briefing.settings["scaling"] else _loss(private, briefing, name)


def _loss(data: NamedArrays, briefing: Briefing, name: str) -> EmpiricalLoss:
    settings = briefing.settings
    shape = Shape.of(briefing.kind, settings)
    data = {"x": shape.inputs(data["x"]), "y": data["y"]}
    return EmpiricalLoss(shape.model, data, f"the data of {name}", settings["l2"], settings["batch_size"])


def responder(objective: Objective, briefing: Briefing, name: str) -> Responder:
    if briefing.kind == "custom":
        return Gradients(objective, briefing.settings["momentum"])
    return Learner(objective, briefing, name)
