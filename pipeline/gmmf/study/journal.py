"""The scores of a study's finished blocks, kept on disk so that a killed study can be restarted."""

import shutil
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Self

import numpy as np
import xarray as xr

from gmmf.result.atomic import move_into_place, replacing
from gmmf.result.exclusive import ProcessLock
from gmmf.result.failures import writing
from gmmf.result.save import save
from gmmf.study.scoring import Scores


class Journal:
    """A hidden folder of finished blocks beside a study's output. As a context manager, it locks both."""

    def __init__(self, target: Path, key: str) -> None:
        """Name the journal of the output `target`. `key` is a digest of all that the scores depend on."""
        self._target = target
        self._root = target.with_name(f".{target.name}.partial")
        self._folder = self._root / key
        self._lock = ProcessLock(
            target.with_name(f".{target.name}.lock"),
            f"Another run is writing {target}. Wait for it, or give another output.",
        )

    def __enter__(self) -> Self:
        """Take the lock, and delete any blocks that were stored under another key."""
        self._lock.__enter__()
        if not self._folder.is_dir():
            shutil.rmtree(self._root, ignore_errors=True)
        return self

    def __exit__(self, *_: object) -> None:
        """Release the lock. The blocks stay, unless `finish` has removed them."""
        self._lock.__exit__()

    def read(self, start: int) -> Scores | None:
        """Return the scores of the block that begins at trial `start`, or None if missing or damaged."""
        path = self._folder / f"{start}.npz"
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
            return dict(np.load(file))
        return None

    def write(self, start: int, scores: Scores) -> None:
        """Store, atomically, the scores of the block that begins at trial `start`."""
        with writing(self._target), replacing(self._folder / f"{start}.npz") as temporary:
            np.savez(temporary, allow_pickle=False, **scores)

    def finish(self, result: xr.Dataset) -> None:
        """Save `result` as the output, and delete the journal.

        It is written inside the folder first, so that a kill leaves no stray file beside the output.
        """
        with writing(self._target):
            save(result, self._folder / "result.nc")
            move_into_place(self._folder / "result.nc", self._target)
        shutil.rmtree(self._root, ignore_errors=True)
