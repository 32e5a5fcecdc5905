"""The three tests by which Byzantine mirror descent decides whom to believe."""

import math
from dataclasses import dataclass, replace

import numpy as np

from tagma_core.arrays import Array, Indices, Mask
from tagma_core.norms import norm, norms, pairwise, tightest_ball
from tagma_server.moves import HUGE
from tagma_server.protocol import Reports

TESTS = ("median", "B", "A")
# δ: under the paper's assumptions, at most this share of runs evict an honest agent.
FAILURE_PROBABILITY = 0.05
# Gradients that differ by this share of their length differ by rounding alone.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Ledger:
    """What is known of each agent. `noise` is V, and `estimated` says that it is not the job's.

    `a` and `b` are the paper's running sums Aⁱ and Bⁱ, less those of the rounds' medians. That changes no
    difference between agents, and an absent agent, who adds the median, adds nothing. `doubt` is how far
    those borrowed medians may have put its sum from the truth. `wander` is the root of the sum of its squared
    distances from the medians. `evicted_at` is a round or 0, and `evicted_by` a place in `TESTS`.
    """

    a: Array
    b: Array
    doubt: Array
    wander: Array
    evicted_at: Indices
    evicted_by: Indices
    noise: float
    estimated: bool

    @classmethod
    def blank(cls, count: int, dimension: int, noise_bound: float | None) -> "Ledger":
        zeros, never = np.zeros(count), np.zeros(count, np.intp)
        sums = np.zeros((count, dimension))
        return cls(zeros, sums, zeros, zeros, never, never, noise_bound or 0.0, noise_bound is None)

    @property
    def evicted(self) -> Mask:
        return self.evicted_at > 0


@dataclass(frozen=True)
class Moment:
    """`horizon` is the T of the thresholds, `offset` is wₜ − w₁, and `diameter` is W."""

    round: int
    horizon: int
    offset: Array
    diameter: float


@dataclass(frozen=True)
class Verdict:
    """`believed` has the gradients to step by. `strain` is the worst running sum, as a share of its limit."""

    ledger: Ledger
    believed: Array
    strain: float = 0.0


@dataclass(frozen=True)
class Filter:
    """Distances are in the dual norm ℓq. An `anytime` filter holds at every horizon at once."""

    count: int
    faulty: int
    q: float
    anytime: bool

    def voters(self, ledger: Ledger, reports: Reports) -> tuple[Indices, int]:
        """The agents who are present and not evicted, and how many of them may be lying."""
        suspects = min(reports.faulty, self.faulty - int(ledger.evicted.sum()))
        return np.flatnonzero(reports.present & ~ledger.evicted), max(suspects, 0)

    def judge(self, ledger: Ledger, reports: Reports, moment: Moment) -> Verdict | None:
        """None if so many are absent that the reports do not show where the honest ones are."""
        voters, suspects = self.voters(ledger, reports)
        # A ball that holds so many agents holds an honest one.
        holding = max(len(voters) // 2, suspects) + 1
        if holding > len(voters):
            return None
        rows = np.clip(reports.vectors[voters], -HUGE, HUGE)
        distances = pairwise(rows, self.q)
        median, radius = tightest_ball(distances, holding)
        rounding, honest_majority = _ROUNDING * norm(rows[median], self.q), len(voters) > 2 * suspects
        if radius > 2 * (ledger.noise + rounding):
            if not honest_majority:
                return None
            # Honest reports are within 2V of each other, so a stated V has been proved wrong.
            ledger = replace(ledger, estimated=True)
        if ledger.estimated and honest_majority:
            ledger = replace(ledger, noise=max(ledger.noise, radius, rounding))
        noise, far = ledger.noise + rounding, distances[median]
        outlying = far > 4 * noise
        deviations = rows - rows[median]
        deviations[outlying] *= (4 * noise / far[outlying])[:, None]
        ledger = self._entered(ledger, voters, deviations, moment.offset, radius + noise)

        limits, doubt = self._limits(ledger, noise, moment.horizon)[voters], ledger.doubt[voters]
        sums = (ledger.b[voters], ledger.a[voters, None] / (moment.diameter or 1.0))
        beyond = np.array([self._beyond_the_majority(each, doubt, holding) for each in sums])
        failed = np.array([outlying & (not ledger.estimated), *(beyond > limits + doubt)])
        # One whose absences may explain its sums is not evicted, and is not believed either.
        believed = ~(failed[0] | (beyond > limits).any(axis=0))
        strain = float((beyond / np.where(limits > 0, limits, math.inf)).max())
        ledger = self._evicting(ledger, voters, failed, moment.round)
        return Verdict(ledger, rows[median] + deviations[believed], max(strain, 0.0))

    def _entered(
        self, ledger: Ledger, voters: Indices, deviations: Array, offset: Array, doubt: float
    ) -> Ledger:
        a, b, wander, doubts = ledger.a.copy(), ledger.b.copy(), ledger.wander.copy(), ledger.doubt + doubt
        a[voters] += deviations @ offset
        b[voters] += deviations
        wander[voters] = np.hypot(wander[voters], norms(deviations, self.q))
        doubts[voters] = ledger.doubt[voters]
        return replace(ledger, a=a, b=b, doubt=doubts, wander=wander)

    def _limits(self, ledger: Ledger, noise: float, horizon: int) -> Array:
        """Each agent's I_B, which is also I_A/W."""
        # Σ 1/(t(t + 1)) = 1, so the chances of failure over all horizons add up to δ.
        events = self.count * horizon * (horizon + 1 if self.anytime else 1) / FAILURE_PROBABILITY
        azuma = math.sqrt(math.log(16 * events))
        if self.q == math.inf:
            limit = 4 * noise * azuma * math.sqrt(horizon)
        else:
            delta = math.sqrt(self.q - 1) + 2 * math.sqrt(2 * math.log(8 * math.sqrt(2) * events))
            limit = 4 * noise * delta * math.sqrt(2 * horizon)
        # Liars who copy one agent deflate an estimated V. They cannot deflate another's own scatter.
        return np.maximum(limit, 2 * azuma * ledger.wander * ledger.estimated)

    def _beyond_the_majority(self, sums: Array, doubt: Array, holding: int) -> Array:
        """How far each sum lies outside the tightest ball that holds a majority, with their doubts."""
        distances = pairwise(sums, self.q)
        centre, radius = tightest_ball(distances + doubt, holding)
        beyond: Array = distances[centre] - radius
        return beyond

    def _evicting(self, ledger: Ledger, voters: Indices, failed: Mask, round_number: int) -> Ledger:
        guilty = failed.any(axis=0)
        # Liars are a minority, so evicting half the agents can only be a mistake.
        if not guilty.any() or 2 * (guilty.sum() + ledger.evicted.sum()) >= self.count:
            return ledger
        at, by = ledger.evicted_at.copy(), ledger.evicted_by.copy()
        at[voters[guilty]], by[voters[guilty]] = round_number, failed.argmax(axis=0)[guilty]
        return replace(ledger, evicted_at=at, evicted_by=by)
