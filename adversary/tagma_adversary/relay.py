"""The compromised gateway: agents dial it, and it dials the coordinator once for each of them."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import grpc

from tagma_adversary.ambush import Ambush
from tagma_adversary.forger import Forger
from tagma_adversary.hijack import Hijack
from tagma_adversary.tap import Tap
from tagma_core.errors import PeerError, RunError, TagmaError, UsageError, one_line
from tagma_core.job.schema import Job
from tagma_core.queries import Call, Notice
from tagma_proto.admission import Caller, Door
from tagma_proto.channels import Address, Context, Route, dial, listen, open_stream, receive
from tagma_proto.diagnosis import hopeless
from tagma_proto.downlink import MAX_MESSAGE, Welcome, read_downlink
from tagma_proto.uplink import Replies, read_uplink
from tagma_proto.v1.coordinator_pb2 import Ready


class Relay:
    """With no `forger`, it passes everything on as it is."""

    def __init__(self, job: Job, forger: Forger | None, route: Route) -> None:
        self._route, self._door = route, Door(job, route.identity)
        self._ambush = Ambush(forger) if forger else None
        self._taps: set[Tap] = set()
        self._heard = self._dismissed = False
        self._failure: TagmaError | None = None
        self._changed = asyncio.Event()
        self._idle_since = asyncio.get_running_loop().time()

    async def until_over(self, patience: float) -> None:
        """Return once the run has ended and every agent has been told."""
        while not (self._dismissed and not self._taps):
            if self._failure:
                raise self._failure
            self._changed.clear()
            try:
                async with asyncio.timeout_at(None if self._taps else self._idle_since + patience):
                    await self._changed.wait()
            except TimeoutError:
                raise RunError(
                    f"no agent reached {self._route.address} through this relay for {patience:g} s. "
                    "Check --connect, or raise --patience."
                ) from None

    async def join(self, context: Context) -> None:
        caller = Caller.of(context)
        try:
            self._door.enter(caller, context)
            if (first := await receive(context)) is None:
                return
            _, agents = self._door.admit(caller.name, read_uplink(first))
            async with dial(self._route, MAX_MESSAGE) as channel:
                tap = Tap(agents, open_stream(channel))
                tap.send([first])
                await self._carry(context, tap, first)
        except PeerError as error:
            await caller.turn_away(context, error)
        except grpc.aio.AioRpcError as error:
            if not self._heard and (reason := await asyncio.to_thread(hopeless, self._route)):
                self._failure = UsageError(reason)
                self._changed.set()
            await context.abort(error.code(), error.details() or "")

    async def _carry(self, context: Context, tap: Tap, hello: bytes) -> None:
        """Until either end closes its stream. The coordinator's status is passed on."""
        pump = asyncio.create_task(tap.pump())
        up, down = asyncio.create_task(self._up(context, tap)), asyncio.create_task(self._down(context, tap))
        try:
            ends: list[asyncio.Future[Any]] = [up, down, tap.seized]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            if tap.seized.done():
                down.cancel()
                await self._abuse(tap, hello, up)
                return
            if not down.done():
                up.result()
                tap.send([None])
            await down
        finally:
            for task in (pump, up, down):
                task.cancel()
            if tap in self._taps:
                self._taps.remove(tap)
                self._idle_since = asyncio.get_running_loop().time()
                self._changed.set()
            if self._ambush:
                self._ambush.leave(tap)

    async def _abuse(self, tap: Tap, hello: bytes, up: asyncio.Task[None]) -> None:
        """Until the coordinator is gone, or the victims are."""
        if self._ambush:
            self._ambush.leave(tap)
        abuse = asyncio.ensure_future(tap.seized.result()(Hijack(self._route, hello)))
        try:
            await asyncio.wait([up, abuse], return_when=asyncio.FIRST_COMPLETED)
        finally:
            abuse.cancel()
            with suppress(asyncio.CancelledError, asyncio.InvalidStateError, grpc.aio.AioRpcError):
                await abuse

    async def _up(self, context: Context, tap: Tap) -> None:
        while (data := await receive(context)) is not None:
            message = read_uplink(data)
            if self._ambush and isinstance(message, Replies):
                self._ambush.answered(tap, message)
                continue
            if self._ambush and isinstance(message, Ready):
                self._ambush.enter(tap)
            tap.send([data])

    async def _down(self, context: Context, tap: Tap) -> None:
        while (data := await receive(tap.upstream)) is not None:
            message = read_downlink(data)
            if isinstance(message.content, Welcome):
                self._heard, tap.max_uplink = True, message.content.max_uplink
                self._taps.add(tap)
                self._changed.set()
            if self._ambush and isinstance(message.content, Call):
                self._ambush.asked(tap, message.content, message.launch, message.sequence)
            self._dismissed |= isinstance(message.content, Notice)
            with suppress(grpc.aio.BaseError):
                await context.write(data)


@asynccontextmanager
async def relaying(
    job: Job, forger: Forger | None, address: Address, route: Route
) -> AsyncIterator[tuple[Relay, Address]]:
    if route.identity is not None and route.identity.name not in job.gateways:
        raise UsageError(
            f"{one_line(route.identity.name)} is not one of the job's agents.gateways, and the adversary "
            "needs a gateway's credentials. List it there and run tagma certs again."
        )
    relay = Relay(job, forger, route)
    server, bound = listen(address, route.identity, MAX_MESSAGE, relay.join)
    await server.start()
    try:
        yield relay, bound
    finally:
        await server.stop(grace=0.5)
