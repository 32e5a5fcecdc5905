"""What a family of problems adds to a report: a module of its name, with `picture(run) -> Html`.

A family without one is shown by its convergence alone.
"""
