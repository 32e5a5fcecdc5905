"""The `tagma` command inside the test's own process, for commands that start no other."""

import socket
import sys
from contextlib import chdir

import pytest

from tagma.cli import main


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    """Runs in `tmp_path`, checks the exit code, and returns what was printed."""
    # The commands would send the whole process's log to a stream that closes with the test.
    monkeypatch.setattr("tagma.logs.log_to_stderr", lambda *_, **__: None)

    def command(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["tagma", *map(str, arguments)])
        with chdir(tmp_path), pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        assert ended.value.code == code, printed
        assert code == 0 or printed.err.count("\n") == 1, printed
        return printed

    return command


@pytest.fixture
def nobody():
    """A loopback address that this test holds, and where nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"
