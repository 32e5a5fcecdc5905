"""A run folder as one HTML page, without scripts or outside files.

The charts are SVG written here: every run draws a report, and importing a plotting library would take
longer than a small run does.
"""
