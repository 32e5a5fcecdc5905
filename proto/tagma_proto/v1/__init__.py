"""Version 1 of the wire. The Python files here are generated from coordinator.proto by `make stubs`."""
