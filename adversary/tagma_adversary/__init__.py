"""The adversary: attacks, schedules, and the relay that mounts them on the wire."""
