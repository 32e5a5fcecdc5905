"""Environments of their own for the systems that we measure ourselves against."""

import subprocess
import sys
import venv
from collections.abc import Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def environment(peer: str, *installs: Sequence[str]) -> Path:
    """The Python of `.venv-<peer>`, after one `pip install` with each of `installs` as its arguments.

    The environment is reused while the arguments stay the same, and rebuilt otherwise.
    """
    folder = ROOT / f".venv-{peer}"
    python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    # Written last, so that an interrupted install is not taken for a finished one.
    receipt = folder / "installed.txt"
    wanted = "".join(" ".join(arguments) + "\n" for arguments in installs)
    if python.exists() and receipt.exists() and receipt.read_text() == wanted:
        return python
    print(f"Installing {peer} into {folder.name}, once.", file=sys.stderr)
    venv.create(folder, clear=True, with_pip=True)
    for arguments in installs:
        command = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments]
        if subprocess.run(command, check=False).returncode:
            sys.exit(f"Could not install {' '.join(arguments)}. See pip's message above.")
    receipt.write_text(wanted)
    return python
