"""An agent in a learning job."""

from pathlib import Path

from tagma_agent.responder import Gradients, Responder
from tagma_core.arrays import NamedArrays
from tagma_core.data.npz import read_npz
from tagma_core.models import EmpiricalLoss, model_of
from tagma_core.objectives import Objective
from tagma_core.queries import Briefing


def read(path: Path, briefing: Briefing, name: str) -> NamedArrays:
    return read_npz(path)


def objective(private: NamedArrays, briefing: Briefing, name: str) -> EmpiricalLoss:
    settings = briefing.settings
    model = model_of(briefing.kind, settings)
    return EmpiricalLoss(model, private, f"the data of {name}", settings["l2"], settings["batch_size"])


def responder(objective: Objective, briefing: Briefing, name: str) -> Responder:
    return Gradients(objective, briefing.settings["momentum"])
