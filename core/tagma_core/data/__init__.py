"""Readers and writers of users' files. Nothing is imported here, so each reader costs only what it uses."""
