"""Recognising arrays that already use the model's names, so that `[data]` has nothing to translate."""

from dataclasses import replace

from gmmf.model.schema import DataSection
from gmmf.read.names import Request, fold_name
from gmmf.read.netcdf.stores import ArrayStore
from gmmf.read.notes import Notes
from gmmf.tracks.geographic import POSITION


def request_for_gmmf_tracks(store: ArrayStore, request: Request) -> Request | None:
    """Return the request for reading tracks that `open_tracks` or `simulate` made, or None for other data.

    Such tracks have been renamed, looked up and projected already, so only `time_unit` of `[data]` applies.
    """
    arrays, model = store.arrays, request.model
    if not {"time", "length", *model.columns} <= set(arrays) or "step" not in arrays["time"].dims:
        return None
    # Without gmmf's signature the names may match by chance, so they count only if [data] asks for nothing.
    has_signature = "truth" in arrays or "gmmf_tracks" in store.attrs
    if not has_signature and request.data != DataSection(time_unit=request.data.time_unit):
        return None
    positions = POSITION if request.data.geographic and {"projection", *POSITION} <= set(arrays) else ()
    return _identity_request(request, positions, DataSection(time="time", time_unit=request.data.time_unit))


def request_for_model_names(store: ArrayStore, request: Request, notes: Notes) -> Request | None:
    """Return a request for the model's own names, if the store has them all and none that `[data]` gives.

    Under `columns = { x = "easting" }`, a Dataset with `x` and no `easting` is then still read. Returns None
    for any other store.
    """
    model, data = request.model, request.data
    renamed = [
        name for name, source in request.columns.items() if source != name or name not in model.columns
    ]
    required = [name for name in renamed if name not in request.extra]
    sources = {fold_name(spelling) for name in required for spelling in request.spellings(name)}
    if (
        not sources
        or sources & set(map(fold_name, store.arrays))
        or not set(model.columns) <= set(store.arrays)
    ):
        return None
    notes.add("The data has the model's own names and none that [data] gives for them, so those were read.")
    lookup = {name: table for name, table in data.lookup.items() if name not in renamed}
    return _identity_request(request, (), data.model_copy(update={"geographic": None, "lookup": lookup}))


def _identity_request(request: Request, positions: tuple[str, ...], data: DataSection) -> Request:
    """Return a request that reads the model's columns, the extra ones and `positions` without renaming."""
    columns = {name: name for name in (*request.model.columns, *positions, *request.extra)}
    return replace(request, columns=columns, observed=request.model.observations, data=data)
