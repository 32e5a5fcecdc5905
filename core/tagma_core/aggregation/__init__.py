"""Rules that turn n vectors, up to f of them lies, into one."""

from tagma_core.aggregation.aggregator import DEFAULT_AGGREGATOR, Aggregator
from tagma_core.aggregation.checked import aggregate

__all__ = ["DEFAULT_AGGREGATOR", "Aggregator", "aggregate"]
