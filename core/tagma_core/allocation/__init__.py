"""Sharing limited resources: what is public in such a problem, and the built-in ones."""
