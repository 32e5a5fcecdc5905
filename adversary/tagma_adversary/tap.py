"""One process's stream through the relay."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import groupby

import grpc

from tagma_core.arrays import Array, Indices
from tagma_proto import uplink
from tagma_proto.channels import Stream


class Tap:
    """`agents` are places in the roster. What is sent goes up the stream in order, from `pump`."""

    def __init__(self, agents: Indices, upstream: Stream) -> None:
        self.agents: list[int] = agents.tolist()
        self.upstream = upstream
        self._queue: asyncio.Queue[bytes | None] = asyncio.Queue()

    def send(self, messages: Iterable[bytes | None]) -> None:
        """None closes the stream."""
        for message in messages:
            self._queue.put_nowait(message)

    def send_replies(self, step: int, replies: Mapping[int, Array | None]) -> None:
        """Send the replies of this tap's agents, by place in the roster. None is a failed objective."""
        messages: list[bytes] = []
        for has_replied, run in groupby(enumerate(self.agents), lambda pair: pair[1] in replies):
            if has_replied:
                indices, places = zip(*run, strict=True)
                messages += uplink.batches(step, [replies[place] for place in places], indices[0])
        # An empty batch keeps the queries coming.
        self.send(messages or [uplink.batch(step, 0, [])])

    async def pump(self) -> None:
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            while (message := await self._queue.get()) is not None:
                await self.upstream.write(message)
            await self.upstream.done_writing()
