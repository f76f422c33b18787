"""The finished blocks of a study, which one that was killed leaves for the next to pick up."""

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
    """A context manager over a hidden folder beside the output. `key` names all that shapes the scores."""

    def __init__(self, target: Path, key: str) -> None:
        self._target = target
        self._root = target.with_name(f".{target.name}.partial")
        self._folder = self._root / key
        self._lock = ProcessLock(
            target.with_name(f".{target.name}.lock"),
            f"Another run is writing {target}. Wait for it, or give another output.",
        )

    def __enter__(self) -> Self:
        self._lock.__enter__()
        if not self._folder.is_dir():
            shutil.rmtree(self._root, ignore_errors=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.__exit__()

    def read(self, start: int) -> Scores | None:
        """The scores of the block that begins with trial `start`, if they were stored whole."""
        path = self._folder / f"{start}.npz"
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
            return dict(np.load(file))
        return None

    def write(self, start: int, scores: Scores) -> None:
        with writing(self._target), replacing(self._folder / f"{start}.npz") as temporary:
            np.savez(temporary, allow_pickle=False, **scores)

    def finish(self, result: xr.Dataset) -> None:
        """Written in the folder first, so that a kill leaves no stray file beside the output."""
        with writing(self._target):
            save(result, self._folder / "result.nc")
            move_into_place(self._folder / "result.nc", self._target)
        shutil.rmtree(self._root, ignore_errors=True)
