import logging
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from tagma.cli.options import (
    Changes,
    IdentityFolder,
    Insecure,
    JobFile,
    Listen,
    Overwrite,
    identity_from,
    job_from,
)

log = logging.getLogger("tagma.server")


def command(
    job: JobFile,
    listen: Listen,
    out: Annotated[Path, Option(metavar="DIR", help="The run folder. A checkpoint in it is resumed.")],
    identity: IdentityFolder = None,
    insecure: Insecure = False,
    changes: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Coordinate a job for agents that connect."""
    from tagma.cli.display import close, progress
    from tagma.lifecycle import Interrupt, coordinating, publish, run_to_end
    from tagma.logs import log_to_stderr
    from tagma_proto.channels import Address
    from tagma_server.service import serving

    log_to_stderr("info")
    loaded, address, credentials = (
        job_from(job, changes),
        Address.parse(listen),
        identity_from(identity, insecure),
    )

    async def serve(interrupt: Interrupt) -> dict[str, Any]:
        with coordinating(loaded, out, overwrite=overwrite) as coordinator:
            interrupt.aim_at(coordinator)
            async with serving(coordinator, address, credentials) as (transport, bound):
                for gateway, agents in loaded.gateways.items():
                    if len(agents) > loaded.agents.faulty:
                        log.warning(
                            f"the gateway {gateway} speaks for {len(agents)} agents and agents.faulty is "
                            f"{loaded.agents.faulty}, so the result is only as trustworthy as that gateway."
                        )
                log.info(f"listening on {bound} for {len(loaded.roster)} agents")
                with progress(coordinator) as show:
                    return publish(coordinator, await coordinator.run(transport, watchers=[show]))

    close(run_to_end(serve, as_command=True), out)
