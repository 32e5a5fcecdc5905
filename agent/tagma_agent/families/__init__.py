"""One module for each family of `tagma_core.families`, with three functions.

read(path, briefing, name) -> private arrays, from an agent's `--data` file
objective(private, briefing, name) -> the objective of a built-in problem
responder(objective, briefing, name) -> the `Responder` that answers queries with it
"""
