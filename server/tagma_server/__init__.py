"""The coordinator: protocols, the round loop, the gRPC service, checkpoints and metrics."""
