"""The rounds of an allocation job: a price goes out, reports come back, and the next price follows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tagma_core.allocation.system import sum_of_largest
from tagma_core.arrays import Array
from tagma_core.job.allocation import AllocationJob
from tagma_core.outcome import Outcome
from tagma_core.queries import Query
from tagma_server.allocation.certificate import ROUNDING, Standing, certify
from tagma_server.allocation.conduct import Conduct
from tagma_server.allocation.infeasibility import PROOFS, SPAN, Watch
from tagma_server.allocation.loads import ESTIMATES
from tagma_server.allocation.pricing import Prices, Pricing
from tagma_server.allocation.verdict import verdict
from tagma_server.allocation.windows import Seen, Window
from tagma_server.protocol import Protocol, Reports


@dataclass(frozen=True)
class State:
    """`stiffness` is the first ρ, and 0 until the agents have been asked for it.

    `window` has the replies to the question that is out, and `tally` what a vote has made of them so far.
    `best` is the certified round nearest to optimal, and `calm` counts the settled prices in a row.
    """

    stiffness: float
    prices: Prices
    window: Window
    tally: Seen
    last: Standing
    best: Standing
    watch: Watch
    conduct: Conduct
    calm: int = 0
    residual: float = np.inf


class Market(Protocol[State]):
    """Any rule for prices, with any estimator of the load."""

    def __init__(self, job: AllocationJob, pricing: Pricing) -> None:
        self.job, self.system, self.pricing = job, job.system, pricing
        self._estimate, self._tolerance = ESTIMATES[job.estimator], job.protocol.tolerance
        self._size, self._faults = job.window
        self._averages = job.estimator.startswith("window")
        # How many prices old the reports behind an estimate may be.
        self._lag = self._size if self._averages and pricing.slides else 1
        self._safe = job.estimator == "worst_case"
        # A result that is meant to be safe cannot be let past its limits by regularisation.
        self._leak = 0.0 if self._safe else pricing.leak
        self._movable = self.system.widths > 0

    def start(self) -> State:
        centre, stiffness = self.system.centre, self.pricing.penalty or 0.0
        prices, nobody = self.pricing.start(stiffness), Seen(centre, np.zeros(len(centre), bool))
        nothing = Standing(
            -1, nobody, 0, np.full_like(self.system.limits, np.nan), prices.multipliers, prices.price
        )
        watch = Watch(SPAN * self._lag, prices.multipliers, prices.multipliers)
        return State(
            stiffness, prices, Window.empty(centre), nobody, nothing, nothing, watch, Conduct.clean(centre)
        )

    def query(self, state: State) -> Query:
        if not state.stiffness:
            return Query("stiffness", 1)
        if state.watch.asking:
            price = state.watch.weights @ self.system.slopes(state.last.seen.allocations.sum(axis=0))
            return Query("least", price.size, {"price": price})
        numbers = {
            "index": state.last.index + 1,
            "keep": self._chosen(state).index,
            "penalty": state.prices.penalty,
            "regularization": self.pricing.regularization * self.system.unit,
        }
        return Query(self.pricing.kind, state.prices.price.size, {"price": state.prices.price}, numbers)

    def update(self, state: State, reports: Reports) -> State:
        if not state.stiffness:
            told = np.sort(reports.rows[reports.rows > 0])
            stiffness = float(np.clip(told[(told.size - 1) // 2], 1e-80, 1e80)) if told.size else 1.0
            return replace(state, stiffness=stiffness, prices=self.pricing.start(stiffness))
        state, seen = self._heard(state, reports)
        if seen is None:
            return state
        # Under a window, a sender of something invalid may be an honest agent's link on a bad round.
        faulty = self.job.agents.faulty if self.job.dynamic else reports.faulty
        return (self._probed if state.watch.asking else self._priced)(state, seen, faulty)

    def _heard(self, state: State, reports: Reports) -> tuple[State, Seen | None]:
        """What the agents said to the question that is out, or None if it must be asked again."""
        system, before = self.system, state.last.seen.allocations
        clipped = np.clip(reports.vectors, system.lower, system.upper)
        seen = Seen(np.where(reports.present[:, None], clipped, system.upper), reports.present)
        if self._size > 1:
            window, empty = state.window.with_round(seen, self._size), Window.empty(before)
            if self._averages and not state.watch.asking:
                if self._lag == 1 and len(window) < self._size:
                    return replace(state, window=window), None
                seen = window.robust_means(self._faults)
                state = replace(state, window=window if self._lag > 1 else empty)
            else:
                seen = window.voted(state.tally, self._faults)
                if len(window) < self._size and not seen.known.all():
                    return replace(state, window=window, tally=seen), None
                state = replace(state, window=empty, tally=Seen(before, np.zeros_like(seen.known)))
        return state, Seen(np.where(seen.known[:, None], seen.allocations, before), seen.known)

    def _probed(self, state: State, seen: Seen, faulty: int) -> State:
        system = self.system
        excess = self._estimate(system, seen, faulty)[0] - system.limits
        watch = state.watch.after_answer(excess, self._tolerance * system.scales(seen.allocations))
        if not watch.proofs:
            return replace(state, watch=watch)
        # Prices that have been chasing the impossible are worthless, should an absent agent come back.
        prices = self.pricing.start(state.stiffness)
        return replace(state, prices=prices, watch=replace(watch, start=prices.multipliers))

    def _priced(self, state: State, seen: Seen, faulty: int) -> State:
        system, prices, tolerance, last = self.system, state.prices, self._tolerance, state.last
        followed = seen.known & last.seen.known
        moves = np.where(followed[:, None], seen.allocations - last.seen.allocations, np.nan)
        conduct, priced = state.conduct, seen
        erratic = np.zeros_like(followed)
        if self._safe and faulty:
            noticeable = tolerance * np.linalg.norm(seen.allocations, axis=1)
            conduct = conduct.after(moves, prices.price, prices.penalty, noticeable)
            erratic = conduct.erratic(faulty)
            priced = conduct.steadied(system, seen, erratic) if erratic.any() else seen

        load, total = self._estimate(system, priced, faulty)
        scales, slopes = system.scales(priced.allocations), system.slopes(total)
        # Aiming inside each limit by the tolerance lets a converged result certify.
        excess = load - system.limits + np.where(system.equal, 0, tolerance * scales)
        multipliers = self.pricing.multipliers(
            prices, excess + (self.pricing.leak - self._leak) * prices.multipliers, slopes
        )
        shadow = multipliers @ slopes
        excess = (excess - self._leak * multipliers) / scales
        primal = float(
            np.where(multipliers != 0, np.abs(excess), np.where(system.equal, np.abs(excess), excess)).max()
        )

        counted = self._movable & (followed & ~erratic)[:, None]
        moves = np.where(counted, moves, 0)
        errors = np.where(counted, prices.price - shadow + prices.penalty * moves, 0)
        size = float(np.sqrt(np.mean(seen.allocations[self._movable] ** 2))) if self._movable.any() else 0.0
        size = max(size, 1e-9 * float(system.widths.max()), 1e-100)
        entries = max(int(counted.sum()), 1)
        level = max(float(np.sqrt(shadow**2 @ counted.sum(axis=0) / entries)), 1e-4 * state.stiffness * size)
        dual = float(np.sqrt((errors**2).sum() / entries)) / level
        moved = float(np.sqrt((moves**2).sum() / entries)) / size
        residual = max(primal - ROUNDING, dual, moved) if followed.any() else np.inf

        bound, certified = certify(system, seen, faulty, tolerance) if not self.job.dynamic else (load, False)
        regrets = (np.abs(errors) * system.widths).sum(axis=1)
        gap = float(multipliers @ (system.limits - bound) + regrets.sum() - sum_of_largest(regrets, faulty))
        standing = Standing(
            last.index + 1,
            seen,
            faulty,
            load,
            multipliers,
            shadow,
            gap if followed.any() else np.inf,
            certified,
        )
        settled = residual <= tolerance
        over = (load - system.limits) / scales
        watch = state.watch.after_price(
            float(np.where(system.equal, np.abs(over), over).max()), multipliers, system.equal, tolerance
        )
        return replace(
            state,
            prices=self.pricing.next(prices, multipliers, shadow, size, dual if followed.any() else np.nan),
            window=Window.empty(seen.allocations) if watch.asking else state.window,
            last=standing,
            best=standing if self._safe and certified and standing.gap <= state.best.gap else state.best,
            watch=watch,
            conduct=conduct.waiting(erratic.any() and not certified),
            calm=state.calm + 1 if settled else 0,
            residual=residual,
        )

    def _status(self, state: State) -> str:
        if state.calm >= self._lag and (state.last.certified or not self._safe):
            return "converged"
        if state.watch.proofs >= PROOFS and not state.best.certified:
            return "infeasible"
        return "completed" if np.isfinite(state.prices.price).all() else "diverged"

    def _chosen(self, state: State) -> Standing:
        """The round whose allocations the agents would be told to hold."""
        return state.best if state.best.certified and self._status(state) != "converged" else state.last

    def finished(self, state: State) -> bool:
        return self._status(state) != "completed"

    def solution(self, state: State) -> Array:
        shadow = self._chosen(state).shadow
        return np.zeros_like(shadow) if self._status(state) == "infeasible" else shadow

    def needed(self, faulty: int) -> int:
        return 2 * faulty + 1 if self.job.estimator == "robust_mean" else 1

    def quorum(self, count: int, faulty: int) -> int:
        return count // 2 + 1 if self.job.dynamic else count - faulty

    def largest_message(self) -> int:
        return int(self.system.lower.shape[1])

    def progress(self, state: State) -> Mapping[str, Any]:
        if (last := state.last).index < 0:
            return {}
        over = last.load - self.system.limits
        figures = {
            "excess": float(np.where(self.system.equal, np.abs(over), over).max()),
            "price": float(np.abs(last.shadow).max()),
            "residual": state.residual,
        }
        return figures if self.job.dynamic else {**figures, "certified": last.certified}

    def outcome(self, state: State) -> Outcome:
        return verdict(self.job, self._status(state), self._chosen(state), self.solution(state))
