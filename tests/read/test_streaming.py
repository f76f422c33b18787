import gzip
import json
import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gmmf.read.staging import Staging
from tests.read.batches import is_streamed_alike, twice_by_pickle
from tests.read.reading import model_of, read, write, zipped

MODEL = model_of()
SIZE = 240
STEP = np.arange(SIZE)
DATES = pd.date_range("2024-03-01", periods=SIZE, freq="2h")


def frame(**columns):
    """Twelve interleaved tracks. None leaves a column out."""
    usual = {"id": [f"s{i % 12}" for i in STEP], "time": STEP // 12 + 0.5, "y": STEP / 4, "state": "ok"}
    return pd.DataFrame({name: cells for name, cells in (usual | columns).items() if cells is not None})


def text(table=None, sep=",", decimal=".", **columns):
    return (frame(**columns) if table is None else table).to_csv(index=False, sep=sep, decimal=decimal)


def late(cells, cell, row=200):
    return [*cells[:row], cell, *cells[row + 1 :]]


def inserted(line, content=None, row=200):
    lines = (content or text()).split("\n")
    return "\n".join([*lines[:row], line, *lines[row:]])


def shuffled(table):
    return table.sample(frac=1, random_state=0)


STREAMED = {
    "interleaved": text(),
    "sorted": text(frame().sort_values("id", kind="stable")),
    "shuffled": text(shuffled(frame())),
    "tracks longer than a batch is wide": text(id=STEP % 80, time=STEP // 80),
    "one long track": text(id=None, time=STEP),
    "long tracks, shuffled": text(shuffled(frame(id=STEP % 2))),
    "a long track backwards": text(id=None, time=-STEP),
    "one early row comes late": text(id=None, time=late(STEP, -1)),
    "no times": text(id=STEP % 2, time=None),
    "repeats": text(shuffled(pd.concat([frame(), frame(state=late(["ok"] * SIZE, "bad"))]))),
    "doubt about one trajectory": text(id=None, state=STEP % 3, key=STEP),
    "an id that numbers the rows": text(id=STEP, time=STEP),
    "ISO dates": text(time=DATES),
    "dates under an unusual name": text(time=None, logged=DATES),
    "midnight at first": text(
        time=None, logged=late(DATES.floor("D") + pd.to_timedelta(STEP, "D"), DATES[1])
    ),
    "day first, shown late": text(time=DATES.strftime("%d/%m/%Y %H:%M")),
    "month first, shown late": text(time=DATES.strftime("%m/%d/%Y %H:%M")),
    "years of two digits": text(time=DATES.strftime("%d/%m/%y %H:%M")),
    "date and clock": text(date=DATES.strftime("%d.%m.%Y"), time=DATES.strftime("%H:%M")),
    "numbers like epochs": text(time=STEP + 1_700_000_000),
    "a late sentinel": text(y=late(STEP, -999)),
    "a sentinel that is not the least": text(y=late(late(STEP, -999, 3), -5000)),
    "decimal commas": text(sep=";", decimal=","),
    "lookalike ids": text(id=late(["a"] * SIZE, "A")),
    "comment": inserted("# remark"),
    "blank line": inserted(""),
    "short row": inserted("s1,99"),
    "header again": inserted("id,time,y,state"),
    "line breaks in cells": text(state=["two\nlines", "a, b", "ok"] * 80),
    "title, units and total": "Tracks\n" + inserted(",s,m,", row=1) + "Total,,5,\n",
    "empty rows as observations": "y\n" + "1.5\n\n\n" * 400,
    "Windows": "\ufeff" + text(state="é").replace("\n", "\r\n"),
    "UTF-16": text(state="é").encode("utf-16"),
    "gzip": gzip.compress(text().encode()),
    "zip": zipped(text()),
}
READ_WHOLE = {
    "bad cells": text(y=late(late(STEP, "x"), "z", 100)),
    "blank id": text(id=late(["a"] * SIZE, "")),
    "an id in two spellings": text(id=late(["ë"] * SIZE, "e\u0308")),
    "an id that leaves tracks one row": text(id=late(STEP, 0), state=STEP % 2),
    "a late code page": text(id=late(["a"] * SIZE, "é")).encode("cp1252"),
    "the decimal mark changes": text(sep=";", y=["1,5"] * 60 + ["1.250"] * 150 + ["1.5"] * 30),
    "day first, then month first": text(time=["13/01/2024"] * 120 + ["01/13/2024"] * 120),
    "no date settles the order": text(time=DATES.strftime("01/02/%Y %H:%M")),
    "zones come late": text(time=late(DATES, "2024-03-01 00:00:00+01:00")),
    "numbers, then dates": text(time=[*STEP[:120], *DATES[120:]]),
    "a clock passes midnight": text(time=DATES.strftime("%H:%M")),
    "units in the middle": inserted(",s,m,"),
    "a total in the middle": inserted("Total,1,5,", row=9) + "Total,2,5,\n",
    "an open quotation mark": inserted('s1,99,1,"ok'),
    "a comment or an id": inserted("#s77,99,1,ok", text(id=late(frame().id.tolist(), "s77", 0))),
    "nan with a payload": text(y=late(late(STEP, "nan(1)", 3), "true")),
    "rows of tabs": inserted("# remark", "y\tx\n" + "1.5\t2\n\t\n" * 300),
    "a copy of a column": text(other="ok").replace("other", "state"),
}


@pytest.mark.parametrize("name", STREAMED)
def test_batches_give_what_the_whole_does(tmp_path, name):
    assert is_streamed_alike(write(tmp_path, STREAMED[name]), MODEL)


@pytest.mark.parametrize("name", READ_WHOLE)
def test_what_batches_cannot_decide_is_read_whole(tmp_path, name):
    model = model_of("y", "x") if name == "rows of tabs" else MODEL
    assert not is_streamed_alike(
        write(tmp_path, READ_WHOLE[name]), model, staging=Staging(tmp_path / "spill")
    )
    assert not (tmp_path / "spill").exists()


def test_a_first_comma_beyond_the_sampled_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("gmmf.read.cells.numbers.DECIMAL_SAMPLE_ROWS", 200)
    content = text(sep=";", time=["1.250"] * SIZE, y=[1] * 200 + ["1,5"] * 40)
    assert not is_streamed_alike(write(tmp_path, content), MODEL)


def test_a_last_line_cut_short_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("gmmf.read.table.last_line.TAIL_BYTES", 100)
    assert is_streamed_alike(write(tmp_path, inserted("").replace("\n", "\r\n") + "s1,9"), MODEL)


@pytest.mark.parametrize(("start", "is_streamed"), [("2024-06-01", True), ("2024-10-26", False)])
def test_only_the_hour_that_comes_twice_needs_the_whole(tmp_path, start, is_streamed):
    times = pd.date_range(start, periods=SIZE, freq="10min", tz="Europe/Berlin").tz_localize(None)
    path = write(tmp_path, text(id=None, time=times))
    assert is_streamed_alike(path, model_of(time_zone="Europe/Berlin")) == is_streamed


def test_a_note_names_the_column_of_dates(tmp_path):
    path = write(tmp_path, text(time=DATES.strftime("%H:%M"), day=DATES.strftime("%d/%m/%y")))
    assert is_streamed_alike(path, model_of(time=["time", "day"]))


def test_layers_in_different_systems_are_still_refused(tmp_path):
    point = {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": [5e5, 4e6]}}
    for code in (32633, 3035):
        system = {"type": "name", "properties": {"name": f"EPSG:{code}"}}
        layer = {"type": "FeatureCollection", "crs": system, "features": [point]}
        write(tmp_path, json.dumps(layer), f"{code}.json")
    assert not is_streamed_alike(tmp_path / "*.json", MODEL)
    assert is_streamed_alike(tmp_path / "3035.json", MODEL)


def test_counts_keep_the_order_of_the_whole(tmp_path):
    model = model_of(inputs=["sd"], lookup={"sd": {"column": "state", "values": {"ok": 1}, "default": 2}})
    assert is_streamed_alike(write(tmp_path, text(state=late(late(["ok"] * SIZE, "", 0), "new"))), model)


@pytest.mark.parametrize("group_rows", [25, SIZE * 2])
def test_parquet(tmp_path, group_rows):
    table = frame(id=STEP % 5, time=DATES, key=pd.array(late([7] * SIZE, None), "Int64"))
    pd.concat([table, table]).to_parquet(tmp_path / "a.parquet", row_group_size=group_rows, index=False)
    assert is_streamed_alike(tmp_path / "a.parquet", MODEL)


def test_periods_are_dates(tmp_path):
    frame(id=None, time=DATES.to_period("h")).to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet")["a"][1] == ("2024-03-01T02:00:00", 0.25)
    assert is_streamed_alike(tmp_path / "a.parquet", MODEL)


def test_a_missing_list_is_the_same_in_a_batch_with_no_lists(tmp_path):
    table = frame(id=None, time=STEP % 120, y=1.0, state=late([None] * SIZE, [1, 2], 0))
    table.to_parquet(tmp_path / "a.parquet")
    assert is_streamed_alike(tmp_path / "a.parquet", MODEL)
    assert len(read(tmp_path / "a.parquet")["a"]) == 121


def test_many_files_through_workers_in_another_folder(tmp_path, monkeypatch):
    def elsewhere(function, items):
        with monkeypatch.context() as patch:
            patch.chdir("/")
            return twice_by_pickle(function, items)

    table = frame(time=DATES.strftime("%d/%m/%Y %H:%M"))
    write(tmp_path, text(table[:24]) + "s1", "a.csv")
    write(tmp_path, text(table[:0]), "b.csv")
    write(tmp_path, text(table[20:120]), "c.csv")
    write(tmp_path, table[100:].iloc[::7, :3].to_json(orient="records", lines=True)[:900], "d.jsonl")
    write(tmp_path, text(table[100:]), "e.csv")
    monkeypatch.chdir(tmp_path)
    assert is_streamed_alike("*.*", MODEL, staging=Staging("spill", elsewhere))


def test_ids_that_recur_only_in_other_files(tmp_path):
    files = [write(tmp_path, text(id=STEP, time=STEP % 7 + i), f"{i}.csv") for i in range(2)]
    assert is_streamed_alike(files, MODEL)


@pytest.mark.parametrize(("name", "is_streamed"), [("other", True), ("s1", False)])
def test_beside_a_netcdf_file(tmp_path, name, is_streamed):
    rows = {"id": ("row", [name] * 2), "time": ("row", [0.0, 1]), "y": ("row", [3.0, 4])}
    xr.Dataset(rows).to_netcdf(tmp_path / "b.nc")
    assert is_streamed_alike([write(tmp_path, text()), tmp_path / "b.nc"], MODEL) == is_streamed


def generated(seed):
    """A table of any shape, with a few odd cells and lines anywhere."""
    draw = random.Random(seed)
    forms = ["%Y-%m-%dT%H:%M:%SZ", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d %b %Y", "%Y%m%d%H"]
    times = [None, STEP // 3, STEP / 8, *(DATES.strftime(form) for form in forms)]
    ids = [None, STEP % 2, STEP // 9, STEP % 130, STEP]
    roles = {draw.choice(["id", "vessel", "box"]): draw.choice(ids)}
    roles[draw.choice(["time", "time", "date", "logged"])] = draw.choice(times)
    table = frame(**{"id": None, "time": None, "state": draw.choice([None, "ok", STEP % 3, STEP])} | roles)
    table = pd.concat([table, table[:: draw.choice([2, 500])]])
    table = (shuffled(table) if draw.random() < 0.5 else table).astype(object)
    for _ in range(draw.choice([0, 0, 1, 2])):
        cell = draw.choice(["", "NA", "-999", "1,234", "1.234", "2,5", "a\nb", "#3", "2024-03-01 10:00 CET"])
        table.iloc[draw.randrange(len(table)), draw.randrange(table.shape[1])] = cell
    separator = draw.choice(",;\t")
    content = text(table, separator)
    content = content.replace(".", ",") if separator == ";" and draw.random() < 0.7 else content
    for _ in range(draw.choice([0, 1, 3])):
        line = draw.choice(["", "# x", separator * (table.shape[1] - 1), content.split("\n")[0]])
        content = inserted(line, content, draw.randrange(1, SIZE))
    return content


def test_generated_tables(tmp_path):
    streamed = [is_streamed_alike(write(tmp_path, generated(seed)), MODEL, 1200) for seed in range(15)]
    assert sum(streamed) > 5
