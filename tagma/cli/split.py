from pathlib import Path
from typing import Annotated

from typer import Option

from tagma.cli.options import Changes, JobFile, Overwrite, job_from
from tagma_core.errors import one_line


def command(
    job: JobFile,
    out: Annotated[Path, Option(metavar="DIR", help="Gets job.toml, and a data file for each agent.")],
    changes: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Share a job's [local] data among its agents, as files for separate hosts."""
    from tagma.logs import log_to_stderr
    from tagma.split import write_split
    from tagma.stages import stage_of

    log_to_stderr("warning")
    stage = stage_of(job_from(job, changes))
    write_split(stage, out, overwrite=overwrite)
    print(one_line(f"Wrote {len(stage.job.roster)} agents' data, and the job for tagma server, to {out}."))
