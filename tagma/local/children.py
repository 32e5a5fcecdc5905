"""Starting the processes of a local run, hearing how they end, and leaving none behind."""

import asyncio
import os
import subprocess
import sys
from collections.abc import Mapping
from concurrent.futures import Future
from pathlib import Path
from threading import Thread
from typing import Any

from tagma.local.child import answer_path
from tagma.local.threads import ONE_THREAD
from tagma_core.bundles import load_bundle, save_bundle
from tagma_core.errors import RunError, UsageError
from tagma_core.outcome import Outcome


class Child:
    def __init__(self, name: str, plan: Mapping[str, Any], workspace: Path, *, speaks: bool = False) -> None:
        self.name, self._plan = name, workspace / f"{name}.plan"
        save_bundle(self._plan, plan)
        environment = {"GRPC_VERBOSITY": "NONE", **os.environ, **ONE_THREAD}
        # -P leaves the working folder off the path, where a user's file could shadow a module.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "tagma.local.child", self._plan],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE if speaks else None,
            env=environment,
            # Ctrl-C then reaches only the parent, which needs its children until it has saved.
            start_new_session=True,
        )
        self._ended: Future[int] = Future()
        self._ended.set_running_or_notify_cancel()
        Thread(target=lambda: self._ended.set_result(self._process.wait()), daemon=True).start()

    async def first_line(self) -> str:
        assert self._process.stdout is not None
        if not (line := await asyncio.to_thread(self._process.stdout.readline)):
            await self.watch()
        return line.decode().strip()

    async def watch(self) -> None:
        """Wait for the process to end, and raise what it failed of."""
        if code := await asyncio.wrap_future(self._ended):
            answer = self._answer()
            if "error" in answer:
                raise (UsageError if answer["usage"] else RunError)(answer["error"])
            how = f"signal {-code}" if code < 0 else f"exit code {code}"
            raise RunError(f"the process of {self.name} ended with {how}.")

    def outcomes(self) -> dict[str, Outcome]:
        return {name: Outcome(*fields) for name, fields in self._answer().get("outcomes", {}).items()}

    def _answer(self) -> dict[str, Any]:
        path = answer_path(self._plan)
        answer: dict[str, Any] = load_bundle(path) if path.exists() else {}
        return answer

    def end(self) -> None:
        self._process.kill()
        self._ended.result()
        for pipe in (self._process.stdin, self._process.stdout):
            if pipe is not None:
                pipe.close()
