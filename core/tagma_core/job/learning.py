"""Jobs that minimise the mean of the honest agents' losses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, PlainValidator, ValidationInfo

from tagma_core.errors import UsageError
from tagma_core.job.domains import Domain, Start, convex_set
from tagma_core.job.fields import (
    Code,
    Count,
    Dimension,
    Held,
    JobData,
    NonNegative,
    Positive,
    as_code,
    as_data,
    beside_the_job,
)
from tagma_core.job.schema import AggregatingSettings, Job, Local, Problem, Settings
from tagma_core.models import Model, model_of
from tagma_core.queries import MAX_LENGTH
from tagma_core.sets import ConvexSet


class LearningProblem(Problem):
    domain: Domain | None = Field(None, description="Where the solution must lie. By default, anywhere.")
    start: Start | None = Field(None, description="The first point: a number, a list, or a `.npy` file.")


class Custom(LearningProblem):
    dimension: Dimension = Field(description="The length of a point.")


class LinearProblem(LearningProblem):
    l2: NonNegative = Field(0, description="Adds (l2/2)‖x‖² to every loss, bias included.")
    features: Dimension | None = Field(
        None, description="The number of features. `tagma run` and `tagma split` fill it in from the data."
    )
    validation: JobData | None = Field(
        None, description="Rows that the coordinator holds to score the result."
    )

    def shape(self) -> dict[str, Any]:
        """The public description of the model."""
        return {"features": self._known("features")}

    def _known(self, key: str) -> Any:
        if getattr(self, key) is None:
            raise UsageError(f"problem.{key} is missing. Add it, or use the job that `tagma split` writes.")
        return getattr(self, key)

    @property
    def model(self) -> Model:
        return model_of(self.kind, self.shape())


class LogisticProblem(LinearProblem):
    l2: NonNegative = Field(0.01, description="Adds (l2/2)‖x‖² to every loss, bias included.")
    classes: Annotated[int, Field(ge=2, le=100_000)] | None = Field(
        None, description="The number of classes. `tagma run` and `tagma split` fill it in from the data."
    )

    def shape(self) -> dict[str, Any]:
        return {**super().shape(), "classes": self._known("classes")}


class LeastSquaresProblem(LinearProblem):
    bias: bool = Field(True, description="Fit a constant term, which is the last coordinate.")

    def shape(self) -> dict[str, Any]:
        return {**super().shape(), "bias": self.bias}


class LearningSettings(AggregatingSettings):
    step: Positive | None = Field(
        None, description="The step size, or η for `pigs`. By default it follows from the agents' curvature."
    )
    smoothness: Positive | None = Field(None, description="L, if known. By default the agents estimate it.")
    strong_convexity: NonNegative | None = Field(None, description="μ, if known. By default `problem.l2`.")
    batch_size: Count | None = Field(None, description="Rows in each agent's mini-batch. By default, all.")
    momentum: Annotated[float, Field(ge=0, lt=1)] | None = Field(
        None, description="Agents report a running mean of gradients. `gd` only; 0.9 with a `batch_size`."
    )
    dtype: Literal["float64", "float32"] = Field("float64", description="The type of points and replies.")

    @property
    def agent_momentum(self) -> float:
        if self.momentum is not None:
            return self.momentum
        return 0.9 if self.batch_size is not None and self.name == "gd" else 0.0


def _as_proxy(given: object, info: ValidationInfo) -> Path | Held | Code:
    is_data = isinstance(given, Path | Held) or (isinstance(given, str) and ".py:" not in given)
    return as_data(given, info) if is_data else as_code(given, info)


class PigsSettings(LearningSettings):
    proxy: Annotated[Path | Held | Code, PlainValidator(_as_proxy)] | None = Field(
        None,
        description="The coordinator's stand-in for the honest loss: a data file, or `FILE.py:make`, "
        'which is called with "server". `tagma run` defaults to the first agent\'s.',
    )
    output: Literal["last", "average"] = Field(
        "last", description="The last iterate, or the theorem's average."
    )


def _as_data_set(given: object, info: ValidationInfo) -> str | Path:
    if not isinstance(given, str | Path):
        raise ValueError('should be "mnist" or the path of a file.')
    return "mnist" if given == "mnist" else beside_the_job(given, info)


class LearningLocal(Local):
    data: Annotated[str | Path, PlainValidator(_as_data_set)] | None = Field(
        None, description="`mnist`, or an `.npz` file with arrays `x` and `y`, to share among the agents."
    )
    split: Literal["iid", "dirichlet"] = Field("iid", description="How rows are shared among the agents.")
    concentration: Annotated[float, Field(ge=1e-3, le=1e9)] = Field(
        1, description="The Dirichlet parameter. The lower it is, the more the agents' classes differ."
    )
    holdout: Annotated[float, Field(ge=0, lt=1)] = Field(
        0.2, description="The share of rows kept from the agents to score the result."
    )
    proxy_rows: Count | None = Field(None, description="Give `pigs` this many training rows as its proxy.")


class LearningJob(Job):
    problems: ClassVar[Mapping[str, type[Problem]]] = {
        "logistic": LogisticProblem,
        "least_squares": LeastSquaresProblem,
        "custom": Custom,
    }
    protocols: ClassVar[Mapping[str, type[Settings]]] = {
        "gd": LearningSettings,
        "nesterov": LearningSettings,
        "fast_gradient": LearningSettings,
        "pigs": PigsSettings,
    }

    problem: Custom | LogisticProblem | LeastSquaresProblem
    protocol: LearningSettings
    local: LearningLocal = LearningLocal()

    @property
    def dtype(self) -> str:
        return self.protocol.dtype

    @property
    def dimension(self) -> int:
        return self.problem.dimension if isinstance(self.problem, Custom) else self.problem.model.dimension

    @property
    def domain(self) -> ConvexSet:
        return convex_set(self.problem.domain, self.dimension)

    def check(self) -> None:
        super().check()
        name = self.protocol.name
        if self.dimension > MAX_LENGTH:
            raise UsageError(f"the model has {self.dimension} parameters, and {MAX_LENGTH} is the most.")
        if self.problem.domain is not None and name in ("fast_gradient", "pigs"):
            raise UsageError(f"problem.domain: {name} does not keep to a domain. Use gd or nesterov.")
        if self.protocol.agent_momentum and name != "gd":
            raise UsageError(
                f"protocol.momentum makes {name} unstable, since it delays gradients. Use gd, or remove it."
            )
        _ = self.domain

    def public_settings(self) -> dict[str, Any]:
        settings = {"momentum": self.protocol.agent_momentum, "batch_size": self.protocol.batch_size}
        if isinstance(self.problem, Custom):
            return {**settings, "dimension": self.dimension}
        return {**settings, **self.problem.shape(), "l2": self.problem.l2}


JOB = LearningJob
