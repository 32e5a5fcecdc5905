import signal
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from tagma.cli.options import Changes, JobFile, Overwrite
from tagma_core.errors import RunError, UsageError, one_line

if TYPE_CHECKING:
    from tagma.sweep.worst import Scored


def command(
    job: JobFile,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=A,B,...", help="A job key and its values, as in attack.name=alie,ipm or seed=0..4."
        ),
    ] = None,
    changes: Changes = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Cells finished here are not run again. By default in runs/.")
    ] = None,
    metric: Annotated[
        str | None,
        Option(metavar="NAME", help="The table's column to draw. By default it suits the problem."),
    ] = None,
    worst: Annotated[str | None, Option(metavar="low|high", help="Which end of the metric is bad.")] = None,
    processes: Annotated[
        int | None, Option(metavar="N", help="How many cells run at once. By default one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the cells on the Dask cluster of this scheduler.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a job over a grid of settings, and show each defence's worst case."""
    from tagma.logs import log_to_stderr
    from tagma.sweep.cluster import on_dask
    from tagma.sweep.grid import cells_of, parse_axes
    from tagma.sweep.journal import journal_in
    from tagma.sweep.runner import score_all
    from tagma.sweep.workers import on_this_machine
    from tagma_core.job.loading import parse_change

    if worst not in (None, "low", "high"):
        raise UsageError(f"--worst is low or high, not '{one_line(worst, 40)}'.")
    if processes is not None and (processes < 1 or scheduler is not None):
        raise UsageError("--processes is 1 or more, and does not go with --scheduler. Change or remove it.")
    if scheduler == "":
        raise UsageError("--scheduler is empty. Give an address, such as tcp://HOST:8786.")
    log_to_stderr("warning")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    out = out or Path("runs", f"{job.stem}-sweep")
    run = (
        partial(on_dask, scheduler=scheduler) if scheduler else partial(on_this_machine, processes=processes)
    )
    try:
        cells = cells_of(job, dict(map(parse_change, changes or [])), parse_axes(vary or []))
        with journal_in(out, overwrite=overwrite) as journal:
            _conclude(score_all(cells, journal, run), out, metric, worst)
    except KeyboardInterrupt:
        raise RunError(f"stopped. Finished cells are saved in {out}; start it again to resume.") from None


def _conclude(scored: "Scored", out: Path, metric: str | None, worst: str | None) -> None:
    from tagma.sweep.heatmap import draw
    from tagma.sweep.runner import write_table
    from tagma.sweep.worst import metric_of, worst_cases
    from tagma_core.files import replacing

    table, picture = out / "sweep.csv", out / "heatmap.png"
    write_table(table, scored)
    picture.unlink(missing_ok=True)
    failures = [f"{cell}: {score.message}" for cell, score in scored if score.failed]
    if len(failures) == len(scored):
        raise RunError(f"every cell failed. The first, {failures[0]}")
    cases = worst_cases(scored, metric_of(scored, metric, worst))
    with replacing(picture, durable=False) as file:
        draw(cases, file)
    print(one_line(f"{cases.metric.at_its_worst}, best first:"))
    for row, entries in cases.rows:
        print(one_line(f"  {entries[-1]!s:>10}  {row}"))
    for caveat in cases.caveats:
        print(caveat)
    print(one_line(f"Results are in {table} and {picture}"), flush=True)
    if failures:
        warning = f"warning: {len(failures)} of {len(scored)} cells failed. The first, {failures[0]}"
        print(one_line(warning), file=sys.stderr)
