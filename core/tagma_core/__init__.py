"""The job schema, queries, convex sets, aggregation, models and data readers. No network."""
