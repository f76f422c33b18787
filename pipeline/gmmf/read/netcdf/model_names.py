"""Telling when arrays are already in the model's own terms, so that [data] has nothing to translate."""

from dataclasses import replace

from gmmf.model.schema import DataSection
from gmmf.read.names import Request, fold
from gmmf.read.netcdf.stores import ArrayStore
from gmmf.read.notes import Notes
from gmmf.tracks.geographic import POSITION


def request_for_gmmf_tracks(store: ArrayStore, request: Request) -> Request | None:
    """How to read what `open_tracks` or `simulate` made. None for any other data."""
    arrays, model = store.arrays, request.model
    if not {"time", "length", *model.columns} <= set(arrays) or "step" not in arrays["time"].dims:
        return None
    # Without either sign the likeness may be chance, so it counts only where [data] asks for nothing.
    signed = "truth" in arrays or "gmmf_tracks" in store.attrs
    if not signed and request.data != DataSection(time_unit=request.data.time_unit):
        return None
    located = POSITION if request.data.geographic and {"projection", *POSITION} <= set(arrays) else ()
    return _untranslated(request, located, DataSection(time="time", time_unit=request.data.time_unit))


def request_for_model_names(store: ArrayStore, request: Request, notes: Notes) -> Request | None:
    """How to read data that has all of the model's names, and none of those that [data] gives for them."""
    model, data = request.model, request.data
    renamed = [
        ours for ours, theirs in request.columns.items() if theirs != ours or ours not in model.columns
    ]
    theirs = {fold(name) for ours in renamed if ours not in request.extra for name in request.spellings(ours)}
    if not theirs or theirs & set(map(fold, store.arrays)) or not set(model.columns) <= set(store.arrays):
        return None
    notes.add("The data has the model's own names and none that [data] gives for them, so those were read.")
    lookup = {name: table for name, table in data.lookup.items() if name not in renamed}
    return _untranslated(request, (), data.model_copy(update={"geographic": None, "lookup": lookup}))


def _untranslated(request: Request, more: tuple[str, ...], data: DataSection) -> Request:
    columns = {name: name for name in (*request.model.columns, *more, *request.extra)}
    return replace(request, columns=columns, observed=request.model.observations, data=data)
