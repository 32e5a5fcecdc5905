"""Holding a round's replies until all are in, then releasing them together with the forgeries."""

import asyncio
from dataclasses import dataclass, field

import numpy as np

from tagma_adversary.attacks.wire import WireAttack
from tagma_adversary.forger import Forger
from tagma_adversary.tap import Tap
from tagma_core.arrays import Array
from tagma_core.errors import PeerError
from tagma_core.queries import Call
from tagma_proto.codec import numbers_in
from tagma_proto.uplink import Replies


@dataclass
class Haul:
    """The replies to one call, by place in the roster. None is a failed objective."""

    call: Call
    replies: dict[int, Array | None] = field(default_factory=dict)
    taps: set[Tap] = field(default_factory=set)


class Ambush:
    def __init__(self, forger: Forger) -> None:
        self._forger, self._dtype = forger, np.dtype(forger.job.dtype)
        # The rest of the coordinator's timeout is for forging and sending.
        self._deadline = forger.job.network.timeout / 2
        self._awaited: set[int] = set()
        self._asked: dict[Tap, Call] = {}
        self._haul: Haul | None = None
        self._newest = ("", 0)
        self._timer: asyncio.TimerHandle | None = None

    def enter(self, tap: Tap) -> None:
        self._awaited.update(tap.agents)

    def leave(self, tap: Tap) -> None:
        self._asked.pop(tap, None)
        self._awaited.difference_update(tap.agents)
        self._release_if_complete()

    def asked(self, tap: Tap, call: Call, launch: str, sequence: int) -> None:
        self._asked[tap] = call
        if launch != self._newest[0] or sequence > self._newest[1]:
            self._release()
            self._newest, self._haul = (launch, sequence), Haul(call)
            self._timer = asyncio.get_running_loop().call_later(self._deadline, self._give_up)

    def answered(self, tap: Tap, replies: Replies) -> None:
        call, agents = self._asked.get(tap), tap.agents[replies.first : replies.first + replies.count]
        if call is None or len(agents) != replies.count:
            raise PeerError("replies came unasked, or for agents that the stream does not speak for")
        self._awaited.update(agents)
        current = self._haul is not None and self._haul.call.step == replies.step
        haul = self._haul if self._haul and current else Haul(Call(call.query, replies.step, call.attempt))
        haul.taps.add(tap)
        haul.replies.update(zip(agents, self._rows(replies, haul.call), strict=True))
        if current:
            self._release_if_complete()
        else:
            self._send(haul)

    def _rows(self, replies: Replies, call: Call) -> list[Array | None]:
        numbers, length = numbers_in(replies.numbers, self._dtype), call.query.reply_length
        if replies.failed or numbers is None or numbers.size != replies.count * length:
            return [None] * replies.count
        return list(numbers.reshape(replies.count, length))

    def _release_if_complete(self) -> None:
        haul = self._haul
        if haul and len(haul.replies) >= len(self._awaited) and self._awaited <= haul.replies.keys():
            self._release()

    def _give_up(self) -> None:
        """Those who missed the deadline are not waited for until they answer again."""
        if self._haul:
            self._awaited.intersection_update(self._haul.replies)
        self._release()

    def _release(self) -> None:
        if self._timer:
            self._timer.cancel()
        haul, self._haul = self._haul, None
        if haul:
            self._send(haul)

    def _send(self, haul: Haul) -> None:
        true = {place: reply for place, reply in haul.replies.items() if reply is not None}
        if isinstance(attack := self._forger.attack, WireAttack):
            self._disrupt(attack, haul, true)
            return
        forged = self._forger.forged(haul.call, true)
        sent = {**haul.replies, **forged}
        for place, lie in forged.items():
            if lie is None:
                del sent[place]
        # Forgeries go first, so that the round cannot close without them.
        for tap in sorted(haul.taps, key=lambda tap: forged.keys().isdisjoint(tap.agents)):
            tap.send(tap.messages(haul.call.step, sent))

    def _disrupt(self, attack: WireAttack, haul: Haul, true: dict[int, Array]) -> None:
        step, victims = haul.call.step, true.keys() & self._forger.schedule.victims(haul.call).tolist()
        spared = {place: reply for place, reply in haul.replies.items() if place not in victims}
        for tap in haul.taps:
            if struck := {place: true[place] for place in tap.agents if place in victims}:
                attack.strike(tap, step, struck, self._forger.job)
            if not struck or not spared.keys().isdisjoint(tap.agents):
                tap.send(tap.messages(step, spared))
