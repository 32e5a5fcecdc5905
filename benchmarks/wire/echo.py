"""The floor: grpc.aio sends the same bytes down every stream over mutual TLS, and reads them back.

echo.py serve CERTS STREAMS BYTES ROUNDS     prints its port, then the end time of each round
echo.py answer CERTS STREAMS PORT
"""

import asyncio
import json
import sys
import time
from pathlib import Path

import grpc

OPTIONS = [("grpc.max_receive_message_length", -1), ("grpc.enable_http_proxy", 0)]


def credentials(folder):
    return [(folder / name).read_bytes() for name in ("ca.pem", "key.pem", "cert.pem")]


async def serve(certs, streams, size, rounds):
    contexts, all_here, over = [], asyncio.Event(), asyncio.Event()

    async def join(_, context):
        contexts.append(context)
        if len(contexts) == streams:
            all_here.set()
        await over.wait()

    async def exchange(context):
        await context.write(payload)
        await context.read()

    handler = grpc.method_handlers_generic_handler(
        "Echo", {"Join": grpc.stream_stream_rpc_method_handler(join)}
    )
    server = grpc.aio.server(handlers=[handler], options=OPTIONS)
    authority, key, certificate = credentials(certs / "server")
    print(
        server.add_secure_port(
            "127.0.0.1:0", grpc.ssl_server_credentials([(key, certificate)], authority, True)
        ),
        flush=True,
    )
    await server.start()
    await all_here.wait()
    payload, ends = bytes(size), []
    for _ in range(rounds):
        await asyncio.gather(*map(exchange, contexts))
        ends.append(time.perf_counter())
    print(json.dumps(ends), flush=True)
    over.set()
    await server.stop(5)


async def answer(certs, streams, port):
    async def echo():
        stream = channel.stream_stream("/Echo/Join")()
        while (data := await stream.read()) is not grpc.aio.EOF:
            await stream.write(data)

    secrets = grpc.ssl_channel_credentials(*credentials(certs / "agent-0"))
    async with grpc.aio.secure_channel(f"127.0.0.1:{port}", secrets, OPTIONS) as channel:
        await asyncio.gather(*(echo() for _ in range(streams)))


if __name__ == "__main__":
    role, certs, *numbers = sys.argv[1:]
    asyncio.run({"serve": serve, "answer": answer}[role](Path(certs), *map(int, numbers)))
