"""Opening tracks, whatever holds them."""

import glob
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gmmf.errors import DataError
from gmmf.model import Model
from gmmf.read import dataset, union
from gmmf.read.formats.registry import open_store
from gmmf.read.lookalikes import note_lookalikes
from gmmf.read.names import Request
from gmmf.read.netcdf import calendars
from gmmf.read.netcdf.reader import ArrayReader
from gmmf.read.netcdf.stores import DatasetStore, is_chunked
from gmmf.read.netcdf.zarr_store import is_zarr
from gmmf.read.notes import Notes
from gmmf.read.partitions import Partition, PartitionedSource, in_memory_partition
from gmmf.read.projecting import on_maps
from gmmf.read.staging import Staging
from gmmf.tracks import Rows
from gmmf.urls import refuse_url

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
_COMPRESSED = (".gz", ".bz2", ".xz", ".zip")


def open_tracks(data: Paths | pd.DataFrame | xr.Dataset, model: Model) -> xr.Dataset:
    """Read tracks, as the model's `[data]` table describes them.

    Parameters
    ----------
    data : str, path-like, list of these, DataFrame or Dataset
        Files or globs in any supported format, or data in memory.
    model : Model
        The model whose observations and inputs are to be read.

    Returns
    -------
    xarray.Dataset
        The observations and inputs under the model's names, on (trajectory, step). Large data is backed by
        dask. The attribute `gmmf_notes` says what was sorted, dropped or assumed.

    Raises
    ------
    DataError
        If the data cannot be read, or lacks what the model needs.

    Examples
    --------
    >>> model = gmmf.load_model("manoeuvre.toml")  # `gmmf examples manoeuvre` copies the files.
    >>> tracks = gmmf.open_tracks("manoeuvre.csv", model)
    >>> tracks["x"].dims
    ('trajectory', 'step')
    """
    return dataset.to_dataset(open_source(data, model), model)


def expand_paths(paths: Paths) -> list[Path]:
    """The files that some paths and globs name, each once."""
    given: Any = [paths] if isinstance(paths, str | os.PathLike) else paths
    given = list(given) if np.iterable(given) and not isinstance(given, dict | np.ndarray) else [given]
    found: dict[Path, Path] = {}
    for item in given:
        if not isinstance(item, str | os.PathLike):
            raise DataError(f"a {type(item).__name__} is not tracks. Give paths, a DataFrame or a Dataset.")
        refuse_url(item, DataError)
        path = Path(os.path.expanduser(item))
        if _is_folder(path):
            raise DataError(f"{item} is a folder. Name the files in it, as in {str(path / '*.csv')!r}.")
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
        if not (files := [match for match in matches if not _is_folder(match)]):
            raise DataError(f"{item}: there is no such file. Check the path.")
        for file in files:
            if not (file.is_file() or file.is_dir()):
                raise DataError(f"{file} is not a regular file. Save the data to a file first.")
            found.setdefault(file.resolve(), file)
    if not found:
        raise DataError("no data was given. Name at least one file.")
    return list(found.values())


def _is_folder(path: Path) -> bool:
    """A Zarr store counts as a file."""
    return path.is_dir() and not is_zarr(path)


class Feed(NamedTuple):
    """Says that the data is one delivery of several, so that others may bring a sensor that it lacks."""

    epochs: Sequence[calendars.Epoch] | None = None
    """Those that the result so far names. None if there is no result yet."""
    skipped_files: Sequence[Path] = ()
    """Files that came with the data and are not read again. Their namesakes still keep their folders."""
    id_has_suffix: Mapping[str, bool] = {}
    """For the names of files that were taken before: whether their trajectory's id kept the suffix."""


def open_source(
    data: Paths | pd.DataFrame | xr.Dataset,
    model: Model,
    *,
    extra: Sequence[str] = (),
    feed: Feed | None = None,
    staging: Staging | None = None,
) -> PartitionedSource:
    """The trajectories of `data`. `extra` names more columns to read."""
    if not isinstance(model, Model):
        raise DataError(f"a {type(model).__name__} is not a model. Give what gmmf.load_model returns.")
    if isinstance(data, xr.DataArray | pd.Series):
        name = model.observations[0] if data.name is None else data.name
        data = data.to_frame(name) if isinstance(data, pd.Series) else data.to_dataset(name=name)
    if (
        isinstance(data, xr.Dataset)
        and is_lazy(data)
        and (known := dataset.source_behind(data, model, extra))
    ):
        return known
    return to_source(read_partitions(data, model, extra, feed, staging), model, staging)


def is_lazy(data: xr.Dataset) -> bool:
    return any(map(is_chunked, data.variables.values()))


class ReadResult(NamedTuple):
    """Trajectories as the readers found them."""

    partitions: list[Partition]
    notes: Notes
    files: list[Path]
    timed: bool
    projected: bool
    """Whether the columns that [data.geographic] provides are there already."""


def read_partitions(
    data: Paths | pd.DataFrame | xr.Dataset,
    model: Model,
    extra: Sequence[str] = (),
    feed: Feed | None = None,
    staging: Staging | None = None,
) -> ReadResult:
    staging = staging or Staging()
    notes = Notes()
    files = [] if isinstance(data, xr.Dataset | pd.DataFrame) else expand_paths(data)
    request = replace(Request.of(model, extra), is_shared=len(files) > 1 or feed is not None)
    track_names = _track_names(files, feed or Feed())
    readers = _readers(data, {file: track_names[file] for file in files}, request, notes, staging)
    column_names = [names for reader in readers for names in reader.column_names]
    union.check_columns(column_names, notes, is_whole=feed is None)
    _share_epoch(readers, feed.epochs if feed else None, notes)
    partitions = _pages(readers, model, notes, staging)
    return ReadResult(partitions, notes, files, readers[0].timed, all(reader.projected for reader in readers))


def to_source(reading: ReadResult, model: Model, staging: Staging | None = None) -> PartitionedSource:
    """Ready to filter: on a map, where the model asks for one."""
    partitions, files = reading.partitions, reading.files
    if not any(len(page.ids) for page in partitions):
        raise DataError(f"{files[0] if files else 'the data'}: it has no rows. Give data with at least one.")
    note_lookalikes((page.ids for page in partitions), reading.notes)
    for name, given in model.spec.parameters.items():
        if given.values:
            others = sum(str(key) not in given.values for page in partitions for key in page.ids.tolist())
            reading.notes.count(
                f"Trajectories with no {name} of their own, which take {given.value:g}", others
            )
    if model.spec.data.geographic and not reading.projected:
        partitions = on_maps(partitions, model, staging or Staging())
    return PartitionedSource(partitions, reading.notes, files, timed=reading.timed)


def _readers(
    data: Any, names: dict[Path, str], request: Request, notes: Notes, staging: Staging
) -> list[Any]:
    """`names` gives the id of each file's rows, in case they have none."""
    if isinstance(data, xr.Dataset):
        return [ArrayReader(DatasetStore(data), request, notes, "", alone=True)]
    files = list(names)
    arrays = {file: store for file in files if (store := open_store(file, notes))}
    readers: list[Any] = [
        ArrayReader(store, request, notes, names[file], alone=len(files) == 1)
        for file, store in arrays.items()
    ]
    if len(arrays) < len(files) or not files:
        from gmmf.read.formats.opening import open_frame, open_tables
        from gmmf.read.stream.reader import streamed
        from gmmf.read.table.reader import TableReader

        tables = {file: names[file] for file in files if file not in arrays}
        reader = streamed(tables, request, notes, staging) or TableReader(
            open_tables(tables, request, notes) or [(open_frame(data, request, notes), "0")], request, notes
        )
        readers.insert(0 if files[:1] != list(arrays)[:1] else len(readers), reader)
    return readers


def _share_epoch(readers: list[Any], earlier: Sequence[calendars.Epoch] | None, notes: Notes) -> None:
    own = {one: epoch for one in readers if isinstance(one, ArrayReader) and (epoch := one.epoch())}
    if base := calendars.common_epoch([(reader.origin, epoch) for reader, epoch in own.items()], earlier):
        notes.add(base.note)
        notes.add_detail("calendar", base.calendar)
        for reader, epoch in own.items():
            reader.time_offset = calendars.epoch_offset(reader.origin, epoch, base)


def _track_names(files: list[Path], feed: Feed) -> dict[Path, str]:
    """What a file's trajectory is called when it has no ids. Namesakes keep their folders."""
    files = [*files, *feed.skipped_files]
    stems = {
        file: Path(file.stem).stem if file.suffix.lower() in _COMPRESSED else file.stem for file in files
    }
    uses = Counter(stems.values())
    if shared := [file for file in files if uses[stems[file]] > 1]:
        root = os.path.commonpath([file.absolute() for file in shared])
        stems |= {
            file: file.absolute().relative_to(root).as_posix()
            for file in shared
            if file.name not in feed.id_has_suffix
        }
    return stems | {file: file.name for file in files if feed.id_has_suffix.get(file.name)}


def _pages(readers: list[Any], model: Model, notes: Notes, staging: Staging) -> list[Partition]:
    """The pages of all readers. They stay lazy unless an id spans files."""
    each = [
        reader.partitions(notes, staging) if isinstance(reader, ArrayReader) else reader.partitions(notes)
        for reader in readers
    ]
    partitions = [page for some in each for page in some]
    if len(readers) == 1:
        return partitions
    union.check_times(
        [
            (reader.origin, union.describe_times(page.time_dtype, reader.timed))
            for reader, some in zip(readers, each, strict=True)
            for page in some
            if page.lengths.any()
        ]
    )
    ids = union.unify_ids([page.ids for page in partitions])
    index = pd.Index(np.concatenate(ids))
    alike = len({reader.projected for reader in readers}) == 1 or not model.spec.data.geographic
    if index.is_unique and alike:
        return [
            page._replace(ids=some, load=partial(_renamed, page, some))
            for page, some in zip(partitions, ids, strict=True)
        ]
    notes.count("Trajectories joined from several files", index[index.duplicated()].nunique())
    parts = [reader.read_with_hashes(union.MARK) for reader in readers]
    if model.spec.data.geographic and all("longitude" in part.columns for part in parts):
        for reader in readers:
            reader.projected = False
    elif not alike:
        raise DataError(
            "some files hold longitude and latitude and some only east and north. Run them apart."
        )
    return [in_memory_partition(union.join(parts, notes, timed=readers[0].timed))]


def _renamed(page: Partition, ids: Any) -> Rows:
    return replace(page.load(), ids=ids)
