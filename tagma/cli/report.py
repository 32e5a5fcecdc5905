from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tagma_core.errors import UsageError, one_line


def command(
    folders: Annotated[
        list[Path], Argument(metavar="DIR...", help="Run folders, finished or not.", show_default=False)
    ],
    out: Annotated[
        Path | None,
        Option(metavar="FILE.html", help="By default DIR/report.html, or comparison.html for several runs."),
    ] = None,
) -> None:
    """Draw a run's report again, or compare several runs on one page."""
    from tagma.report.comparison import MAX_RUNS, write_comparison
    from tagma.report.page import write_report
    from tagma.report.run import read_run
    from tagma_core.files import make_folder

    if len(folders) > MAX_RUNS:
        raise UsageError(
            f"one page compares {MAX_RUNS} runs, not {len(folders)}. Name fewer, or use tagma sweep."
        )
    # This also keeps a slip from replacing one of the run's own files.
    if out is not None and out.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"--out {out} is no name for a page. End it with .html.")
    runs = list({run.folder.resolve(): run for run in map(read_run, folders)}.values())
    out = out or (folders[0] / "report.html" if len(runs) == 1 else Path("comparison.html"))
    make_folder(out.parent)
    if len(runs) == 1:
        write_report(runs[0], out)
    else:
        write_comparison(runs, out)
    print(one_line(f"The report is in {out}"))
