"""Which protocols exist, and the family of problems that each one solves.

A family has one module of its name in each of `tagma_core.job`, `tagma_agent.families` and `tagma.stages`.
A protocol has one in `tagma_server.protocols`. The first protocol of a family is its default.
"""

FAMILY_OF = {
    "nesterov": "learning",
    "gd": "learning",
    "fast_gradient": "learning",
    "pigs": "learning",
    "extragradient": "saddle",
    "mirror_descent": "mirror",
    "admm": "allocation",
    "primal_dual": "allocation",
    "direct": "minmax",
    "lipschitz": "minmax",
}
FAMILIES = tuple(dict.fromkeys(FAMILY_OF.values()))
