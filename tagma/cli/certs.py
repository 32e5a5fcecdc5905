from pathlib import Path
from typing import Annotated

from typer import Option

from tagma.cli.options import Changes, JobFile, job_from
from tagma_core.errors import one_line, some


def command(
    job: JobFile,
    out: Annotated[Path, Option(metavar="DIR", help="Gets a folder for the authority and for each party.")],
    hosts: Annotated[
        list[str] | None,
        Option(
            "--host",
            metavar="NAME_OR_IP",
            help="A name that agents dial. By default, this machine's loopback.",
        ),
    ] = None,
    changes: Changes = None,
) -> None:
    """Issue certificates for a job's coordinator, agents and gateways. Those that exist are kept."""
    from tagma_core.job.loading import blaming
    from tagma_proto.authority import issue_missing

    loaded = job_from(job, changes)
    with blaming(job):
        agents, gateways = loaded.roster, loaded.gateways
    issued = issue_missing(out, agents, gateways, hosts or ())
    print(one_line(f"Issued {some(issued) or 'nothing new'} in {out}."))
    print("Give each party its own folder and no other. Keep the authority's folder off the network.")
