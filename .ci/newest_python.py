"""Print the path of the newest Python that is on PATH or that pyenv has, pre-releases aside."""

import os
import re
import subprocess
import sys
from pathlib import Path

QUESTION = "import sys; assert sys.version_info.releaselevel == 'final'; print(*sys.version_info[:3])"


def candidates() -> list[Path]:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = [path for folder in folders for path in folder.glob("python3.*")]
    return [Path(sys.executable), *(path for path in found if re.fullmatch(r"python3\.\d+", path.name))]


def version(python: Path) -> tuple[int, ...]:
    """Return an empty tuple for one that does not run, such as pyenv's shim for an inactive version."""
    try:
        answer = subprocess.run([python, "-c", QUESTION], capture_output=True, text=True)
    except OSError:
        return ()
    return tuple(map(int, answer.stdout.split()))


if __name__ == "__main__":
    print(max(candidates(), key=version))
