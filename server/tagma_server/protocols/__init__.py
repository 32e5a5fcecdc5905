"""One module for each protocol of `tagma_core.families`, whose `build(job)` makes it."""
