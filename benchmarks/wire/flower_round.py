"""Flower's quickest networked mode, without TLS. Clients send the parameters straight back.

flower_round.py serve CLIENTS LENGTH ROUNDS     prints its port, then the end time of each round
flower_round.py answer PORT
"""

import json
import socket
import sys
import time

import flwr
import numpy as np


def serve(clients, length, rounds):
    ends = []
    strategy = flwr.server.strategy.FedTrimmedAvg(
        beta=0.2,
        fraction_evaluate=0,
        min_fit_clients=clients,
        min_available_clients=clients,
        initial_parameters=flwr.common.ndarrays_to_parameters([np.ones(length, np.float32)]),
        evaluate_fn=lambda *_: ends.append(time.perf_counter()),
    )
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    print(port, flush=True)
    config = flwr.server.ServerConfig(num_rounds=rounds)
    flwr.server.start_server(server_address=f"127.0.0.1:{port}", config=config, strategy=strategy)
    print(json.dumps(ends[1:]), flush=True)


class Echo(flwr.client.NumPyClient):
    def fit(self, parameters, config):
        return parameters, 1, {}


def answer(port):
    flwr.client.start_client(server_address=f"127.0.0.1:{port}", client=Echo().to_client(), insecure=True)


if __name__ == "__main__":
    {"serve": serve, "answer": answer}[sys.argv[1]](*map(int, sys.argv[2:]))
