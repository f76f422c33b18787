"""Opening tracks from files, a DataFrame or a Dataset: choosing their readers and combining the results."""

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
from gmmf.read.conventions import Conventions
from gmmf.read.formats.registry import open_store
from gmmf.read.lookalikes import note_lookalikes
from gmmf.read.names import Request
from gmmf.read.netcdf import calendars
from gmmf.read.netcdf.reader import ArrayReader
from gmmf.read.netcdf.stores import DatasetStore, is_chunked
from gmmf.read.notes import Notes
from gmmf.read.partitions import Partition, PartitionedSource, in_memory_partition
from gmmf.read.paths import Paths, expand_paths, ids_from_paths
from gmmf.read.projecting import project_partitions
from gmmf.read.staging import Staging
from gmmf.tracks import Rows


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


class Feed(NamedTuple):
    """The context of data that is one delivery of several, where others may bring a sensor that it lacks."""

    epochs: Sequence[calendars.Epoch] | None = None
    """The earlier result's epochs, in calendars with no real dates. None if there is no result yet."""
    skipped_files: Sequence[Path] = ()
    """Files of the feed that are not read again, but whose stems may clash with those of the new files."""
    id_has_suffix: Mapping[str, bool] = {}
    """For the name of each file that was read before, whether its trajectory's id kept the suffix."""
    conventions: Conventions = Conventions()
    """What the earlier result has settled, such as the column of ids."""


class ReadResult(NamedTuple):
    """The trajectories as the readers return them, before any map projection."""

    partitions: list[Partition]
    notes: Notes
    files: list[Path]
    timed: bool
    """Whether the data has times."""
    projected: bool
    """Whether the columns that `[data.geographic]` provides are in the data already."""


def open_source(
    data: Paths | pd.DataFrame | xr.Dataset,
    model: Model,
    *,
    extra: Sequence[str] = (),
    feed: Feed | None = None,
    staging: Staging | None = None,
) -> PartitionedSource:
    """Return the trajectories of `data`, ready to filter with `model`.

    `extra` names more columns to read. `feed` is given if the data is one delivery of several. `staging` says
    where large tables are spilled and parsed.
    """
    if not isinstance(model, Model):
        raise DataError(f"a {type(model).__name__} is not a model. Give what gmmf.load_model returns.")
    if isinstance(data, xr.DataArray | pd.Series):
        name = model.observations[0] if data.name is None else data.name
        data = data.to_frame(name) if isinstance(data, pd.Series) else data.to_dataset(name=name)
    if isinstance(data, xr.Dataset) and is_lazy(data):
        source = dataset.recover_source(data, model, extra)
        if source:
            return source
    return to_source(read_partitions(data, model, extra, feed, staging), model, staging)


def is_lazy(data: xr.Dataset) -> bool:
    """Return whether any variable of a Dataset is backed by dask."""
    return any(map(is_chunked, data.variables.values()))


def read_partitions(
    data: Paths | pd.DataFrame | xr.Dataset,
    model: Model,
    extra: Sequence[str] = (),
    feed: Feed | None = None,
    staging: Staging | None = None,
) -> ReadResult:
    """Read `data` into partitions of sorted trajectories, not yet projected. See `open_source`."""
    staging, notes, is_delivery, feed = staging or Staging(), Notes(), feed is not None, feed or Feed()
    files = [] if isinstance(data, xr.Dataset | pd.DataFrame) else expand_paths(data)
    request = replace(
        Request.of(model, extra), has_other_files=len(files) > 1 or is_delivery, conventions=feed.conventions
    )
    ids = ids_from_paths([*files, *feed.skipped_files], feed.id_has_suffix)
    readers = _open_readers(data, {file: ids[file] for file in files}, request, notes, staging)
    column_names = [names for reader in readers for names in reader.column_names]
    union.check_columns(column_names, notes, is_all_data=not is_delivery)
    _align_epochs(readers, feed.epochs, notes)
    partitions = _combine_partitions(readers, model, notes, staging)
    for sentence in feed.conventions.sentences:
        notes.add(sentence)
    return ReadResult(partitions, notes, files, readers[0].timed, all(reader.projected for reader in readers))


def to_source(result: ReadResult, model: Model, staging: Staging | None = None) -> PartitionedSource:
    """Make what was read ready to filter: add the notes on its ids, and project it if the model asks.

    `staging` says where the tasks that choose long tracks' projections run.
    """
    partitions, files, notes = result.partitions, result.files, result.notes
    id_arrays = [partition.ids for partition in partitions]
    if not any(map(len, id_arrays)):
        raise DataError(f"{files[0] if files else 'the data'}: it has no rows. Give data with at least one.")
    note_lookalikes(id_arrays, notes)
    for name, parameter in model.spec.parameters.items():
        if parameter.values:
            unlisted = sum(str(id_) not in parameter.values for ids in id_arrays for id_ in ids.tolist())
            notes.count(f"Trajectories with no {name} of their own, which take {parameter.value:g}", unlisted)
    if model.spec.data.geographic and not result.projected:
        partitions = project_partitions(partitions, model, staging or Staging())
    return PartitionedSource(partitions, notes, files, timed=result.timed)


def _open_readers(
    data: Any, default_ids: dict[Path, str], request: Request, notes: Notes, staging: Staging
) -> list[Any]:
    """Return an `ArrayReader` for each array store, and one `TableReader` or `StreamReader` for all tables.

    `default_ids` has each file, with the id of its rows in case they have none. It is empty for data in
    memory. The reader of the first file comes first.
    """
    if isinstance(data, xr.Dataset):
        return [ArrayReader(DatasetStore(data), request, notes, "", alone=True)]
    stores = {file: store for file in default_ids if (store := open_store(file, notes))}
    readers: list[Any] = [
        ArrayReader(store, request, notes, default_ids[file], alone=len(default_ids) == 1)
        for file, store in stores.items()
    ]
    tables = {file: id_ for file, id_ in default_ids.items() if file not in stores}
    if stores and not tables:
        return readers
    from gmmf.read.formats.opening import open_frame, open_tables
    from gmmf.read.stream.reader import try_streaming
    from gmmf.read.table.reader import TableReader

    if not tables:
        return [TableReader([(open_frame(data, request, notes), "0")], request, notes)]
    request = replace(request, conventions=request.conventions.including(ids=[each.ids for each in readers]))
    streamed = try_streaming(tables, request, notes, staging)
    reader = streamed or TableReader(open_tables(tables, request, notes), request, notes)
    return [reader, *readers] if next(iter(default_ids)) in tables else [*readers, reader]


def _align_epochs(readers: list[Any], earlier: Sequence[calendars.Epoch] | None, notes: Notes) -> None:
    """Make all files whose calendar has no real dates, such as 360_day, count time from one epoch.

    `earlier` has the epochs of the result that is being resumed, if there is one.
    """
    array_readers = [reader for reader in readers if isinstance(reader, ArrayReader)]
    epochs = {reader: epoch for reader in array_readers if (epoch := reader.epoch())}
    common = calendars.common_epoch([(reader.origin, epoch) for reader, epoch in epochs.items()], earlier)
    if common:
        notes.add(common.note)
        notes.add_detail("calendar", common.calendar)
        for reader, epoch in epochs.items():
            reader.time_offset = calendars.epoch_offset(reader.origin, epoch, common)


def _combine_partitions(readers: list[Any], model: Model, notes: Notes, staging: Staging) -> list[Partition]:
    """Return the partitions of all readers, with ids of one dtype.

    They stay lazy, unless an id occurs in several readers or only some readers' rows are already projected.
    All rows are then merged in memory, as one partition.
    """
    partitions, time_kinds = [], []
    for reader in readers:
        loaded = (
            reader.partitions(notes, staging) if isinstance(reader, ArrayReader) else reader.partitions(notes)
        )
        for partition in loaded:
            partitions.append(partition)
            if partition.lengths.any():
                time_kinds.append((reader.origin, union.describe_times(partition.time_dtype, reader.timed)))
    if len(readers) == 1:
        return partitions
    union.check_times(time_kinds)
    id_arrays = union.unify_ids([partition.ids for partition in partitions])
    all_ids = pd.Index(np.concatenate(id_arrays))
    partly_projected = model.spec.data.geographic and len({reader.projected for reader in readers}) > 1
    if all_ids.is_unique and not partly_projected:
        return [
            partition._replace(ids=ids, load=partial(_load_with_ids, partition, ids))
            for partition, ids in zip(partitions, id_arrays, strict=True)
        ]
    notes.count("Trajectories joined from several files", all_ids[all_ids.duplicated()].nunique())
    inputs = [reader.read_with_hashes(union.HASH_COLUMN) for reader in readers]
    if model.spec.data.geographic and all("longitude" in rows.columns for rows in inputs):
        for reader in readers:
            reader.projected = False  # A joined track needs one map, chosen from all its fixes.
    elif partly_projected:
        raise DataError(
            "some files hold longitude and latitude and some only east and north. Run them apart."
        )
    return [in_memory_partition(union.merge(inputs, notes, timed=readers[0].timed))]


def _load_with_ids(partition: Partition, ids: Any) -> Rows:
    """Load a partition, and replace its ids."""
    return replace(partition.load(), ids=ids)
