"""Who may open a stream. The certificate says who is calling, and the job says whom it may speak for."""

import grpc
import numpy as np

from tagma_core.arrays import Indices
from tagma_core.errors import PeerError, one_line
from tagma_core.job.schema import Job
from tagma_proto.channels import Context
from tagma_proto.framing import VERSION
from tagma_proto.uplink import Uplink
from tagma_proto.v1.coordinator_pb2 import Hello

_MAX_CHALLENGE = 64


class RefusalError(PeerError):
    def __init__(self, code: grpc.StatusCode, reason: str) -> None:
        super().__init__(reason)
        self.code = code


def caller_of(context: Context) -> str:
    """The name in the caller's certificate, which TLS has verified. Empty if there is none."""
    names = list(context.auth_context().get("x509_common_name", ()))
    return names[0].decode(errors="replace") if len(names) == 1 else ""


class Door:
    """Without TLS (`secure` false), anyone may speak for any agent."""

    def __init__(self, job: Job, *, secure: bool) -> None:
        self._job, self._secure = job, secure
        self._places = {name: place for place, name in enumerate(job.roster)}

    def admit(self, caller: str, first: Uplink, run: str | None = None) -> tuple[Hello, Indices]:
        """A stream's first message, and the places in the roster of the agents that it speaks for."""
        if not isinstance(first, Hello):
            raise PeerError("the first message was not a Hello")
        if first.version != VERSION:
            raise RefusalError(
                grpc.StatusCode.FAILED_PRECONDITION,
                f"the caller has wire version {first.version}, and this end {VERSION}. Upgrade the older",
            )
        names = list(first.names)
        if not names or len(set(names)) < len(names) or len(first.challenge) > _MAX_CHALLENGE:
            raise PeerError("a Hello had no agent, one twice, or too long a challenge")
        allowed = self._job.spoken_for_by(caller) if self._secure else self._places
        for name in names:
            if name not in allowed:
                raise RefusalError(
                    grpc.StatusCode.PERMISSION_DENIED, self._denial(caller, one_line(name, 80))
                )
        if run is not None and first.run not in ("", run):
            raise RefusalError(
                grpc.StatusCode.FAILED_PRECONDITION,
                f"{names[0]} is left over from another run. Start it again to join this one",
            )
        return first, np.array([self._places[name] for name in names], np.intp)

    def _denial(self, caller: str, name: str) -> str:
        if caller == name or not self._secure:
            return f"the job has no agent {name}. Add it to agents.names, or use another name"
        return f"the job does not let {one_line(caller, 80)} speak for {name}. List it under agents.gateways"
