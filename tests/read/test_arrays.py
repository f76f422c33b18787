"""Trajectories in NetCDF files and Datasets: layouts, packing, times and ids."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

import gmmf
from gmmf import DataError
from gmmf.read import dataset as lazy_tracks
from gmmf.read.netcdf import layouts, reader
from gmmf.read.sources import open_source
from gmmf.result.lock import direct_access
from tests.read.reading import listed, model_of, noted, read, write

NAN = np.nan
GRID = ("trajectory", "step")
UNITS = {"units": "hours since 2024-01-01 00:00:00"}
IDS, COUNTS = ["007", "empty", "b"], [3, 0, 2]
HOURS, VALUES = np.array([0, 1, 3, 2, 5.0]), np.array([1.5, NAN, 2.5, 4, -1])
ROWS = {
    "007": [("2024-01-01T00:00:00", 1.5), ("2024-01-01T01:00:00", None), ("2024-01-01T03:00:00", 2.5)],
    "empty": [],
    "b": [("2024-01-01T02:00:00", 4), ("2024-01-01T05:00:00", -1)],
}


def contiguous():
    return xr.Dataset(
        {
            "label": ("traj", IDS, {"cf_role": "trajectory_id"}),
            "n": ("traj", COUNTS, {"sample_dimension": "obs"}),
            "when": ("obs", HOURS, UNITS | {"standard_name": "time"}),
            "y": ("obs", VALUES),
        }
    )


def indexed():
    owner = xr.Variable("obs", [0, 0, 0, 2, 2], {"instance_dimension": "traj"})
    return contiguous().drop_vars("n").assign(owner_index=owner).isel(obs=[4, 0, 2, 3, 1])


def incomplete(fill=NAN):
    def grid(values):
        return ("traj", "obs"), [values[:3], [fill] * 3, [*values[3:], fill]]

    given = contiguous()
    return xr.Dataset({"label": given.label, "when": (*grid(HOURS), given.when.attrs), "y": grid(VALUES)})


def unmarked(dataset):
    dataset = dataset.rename(label="trajectory_name", when="time").drop_attrs()
    dataset["time"].attrs.update(UNITS)
    return dataset


LAYOUTS = {
    "contiguous": contiguous(),
    "indexed": indexed(),
    "incomplete": incomplete(),
    "transposed": incomplete().transpose(),
    "undeclared fill": incomplete(-999.0),
    "with a depth of one": incomplete().assign(y=incomplete().y.expand_dims("depth", 1)),
    "contiguous, unmarked": unmarked(contiguous()),
    "indexed, unmarked": unmarked(indexed()),
    "transposed, unmarked": unmarked(incomplete().transpose()),
    "wrong sample dimension": contiguous().assign(n=("traj", COUNTS, {"sample_dimension": "traj"})),
    "index from one": indexed().assign(owner_index=lambda d: d.owner_index.copy(data=d.owner_index + 1)),
}


@pytest.fixture
def small_partitions(monkeypatch):
    monkeypatch.setattr(reader, "PARTITION_CELLS", 2)
    monkeypatch.setattr(layouts, "_SLAB_ROWS", 2)


def saved(dataset, folder, name="data.nc", **options):
    dataset.to_netcdf(folder / name, **options)
    return folder / name


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_rows(tmp_path, small_partitions, layout):
    dataset = LAYOUTS[layout]
    assert read(dataset) == read(dataset.chunk(2)) == ROWS
    for form in ("NETCDF4", "NETCDF3_CLASSIC"):
        path = saved(dataset, tmp_path, format=form)
        assert read(path) == ROWS
        if layout != "undeclared fill":
            with xr.open_dataset(path) as decoded:
                assert read(decoded) == ROWS


def test_zeros_after_the_last_time_are_padding():
    source = open_source(incomplete(0.0).isel(traj=[0, 2]), model_of())
    assert listed(source) == {name: ROWS[name] for name in ("007", "b")}
    assert noted(source, "no fill value declared, left out: 1.")


def test_single_trajectories_flat_tables_and_files_of_both_kinds(tmp_path, small_partitions):
    lone = saved(incomplete().isel(traj=0), tmp_path, "lone.nc")
    nameless = saved(incomplete().isel(traj=2).drop_vars("label"), tmp_path, "b.nc")
    both = {name: ROWS[name] for name in ("007", "b")}
    assert read([lone, nameless]) == both
    flat = contiguous().drop_dims("traj").assign(track=("obs", ["007"] * 3 + ["b"] * 2))
    assert read(saved(flat, tmp_path)) == both
    table = write(tmp_path, "id,time,y\nb,2024-01-01 01:00,9\nb,2024-01-01 02:00,4\n")
    assert read([nameless, table]) == {"b": [("2024-01-01T01:00:00", 9), *ROWS["b"]]}


def test_rows_in_two_files_are_repeats_only_if_all_variables_agree(tmp_path):
    paths = [saved(contiguous().assign(z=("obs", [0, 0, 0, 0, z])), tmp_path, f"{z}.nc") for z in (1, 2)]
    assert read(paths) == ROWS | {"b": [*ROWS["b"], ROWS["b"][1]]}


def test_a_shared_time_makes_every_cell_a_row():
    dataset = xr.Dataset({"y": (("time", "run"), [[1, NAN], [NAN, NAN]])}, {"time": [0.5, 2], "run": [7, 9]})
    assert read(dataset) == {7: [(0.5, 1), (2, None)], 9: [(0.5, None), (2, None)]}


def test_without_times_a_trajectory_ends_at_its_last_value():
    dataset = xr.Dataset(
        {"y": (GRID, [[NAN, 5, 5], [3, NAN, NAN], [NAN] * 3]), "r": ("trajectory", [7, 8, 9])}
    )
    rows = {0: [(1, None, 7), (2, 5, 7), (3, 5, 7)], 1: [(1, 3, 8)], 2: []}
    assert read(dataset, model_of(inputs=["r"])) == rows
    assert read(xr.Dataset({"y": ("step", [1, NAN])})) == {0: [(1, 1), (2, None)]}


def test_inputs_may_be_by_trajectory_by_step_constant_or_text(tmp_path):
    dataset = contiguous().assign(r=("traj", [1, 2, 3]), c=4, quality=("obs", list("ABABA")))
    model = model_of(
        inputs=["r", "c", "sd"], lookup={"sd": {"column": "quality", "values": {"A": 5, "B": 6}}}
    )
    path = saved(dataset, tmp_path, format="NETCDF3_CLASSIC")
    assert [row[2:] for row in read(path, model)["b"]] == [(3, 4, 6), (3, 4, 5)]


def test_data_overrides_the_attributes():
    dataset = contiguous().assign(other=("traj", [5, 6, 7]), clock=("obs", HOURS * 2))
    assert read(dataset, model_of(trajectory="other", time="clock"))[7] == [(4, 4), (10, -1)]


def test_a_dataset_in_the_models_names_needs_nothing_of_data():
    model = model_of(time="stamp", time_format="epoch_ns", trajectory="run", columns={"y": "field.y"})
    assert read(xr.Dataset({"y": (GRID, [[1, 2]])}, {"time": ("step", [3, 4])}), model) == {
        0: [(3, 1), (4, 2)]
    }


@pytest.mark.parametrize(
    ("dtype", "attrs", "stored", "expected"),
    [
        ("i2", {"scale_factor": 0.5, "add_offset": 10, "_FillValue": -1}, [2, -1], [11, None]),
        ("i2", {"scale_factor": 0.5, "valid_range": np.int16([0, 100])}, [100, 101], [50, None]),
        ("i2", {"scale_factor": 0.5, "valid_range": [0.0, 100.0]}, [200, 201], [100, None]),
        ("i1", {"_Unsigned": "true"}, [-1, 1], [255, 1]),
        ("i1", {"_Unsigned": "true", "valid_max": np.int8(-6)}, [-6, -5], [250, None]),
        (
            "i2",
            {"_Unsigned": "true", "scale_factor": 2.0, "valid_range": np.int16([1, -2])},
            [-2, 0],
            [131068, None],
        ),
        ("i2", {"scale_factor": 0.25}, [4, netCDF4.default_fillvals["i2"]], [1, None]),
        ("i2", {"missing_value": np.int16(5)}, [4, netCDF4.default_fillvals["i2"]], [4, None]),
        ("f4", {"missing_value": -999.9}, [-999.9, 1], [None, 1]),
        ("f8", {"missing_value": "-999"}, [-999, 1], [None, 1]),
        ("f4", {"valid_min": 0}, [netCDF4.default_fillvals["f4"], -1], [None, None]),
        ("f8", {"valid_range": [0, 0]}, [1, 2], [1, 2]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cannot be safely cast")
def test_fill_values_and_packing(tmp_path, dtype, attrs, stored, expected):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        file.createDimension("obs", 2)
        variable = file.createVariable("y", dtype, "obs", fill_value=attrs.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
        variable[:] = stored
    assert [value for _, value in read(tmp_path / "data.nc")["data"]] == expected
    with xr.open_dataset(
        tmp_path / "data.nc", mask_and_scale=attrs.get("missing_value") != "-999"
    ) as decoded:
        assert [value for _, value in read(decoded)[0]] == expected


@pytest.mark.parametrize(
    ("value", "attrs", "expected"),
    [
        (1.5, {"units": "days since 2024-1-1 0:0:0Z"}, "2024-01-02T12:00:00"),
        (90, {"units": "Minutes since 2024-01-01 00:00:00 -6:00"}, "2024-01-01T07:30:00"),
        (1, {"units": "ns since 2024-01-01T00:00:00.000000005"}, "2024-01-01T00:00:00.000000006"),
        (17067072.0, {"units": "hours since 1-1-1 00:00:0.0"}, "1948-01-01T00:00:00"),
        (2, {"units": "hours since 2000-01-01", "calendar": "360_day"}, 7200),
        (1, {"units": "weeks since 2024-01-01"}, "2024-01-08T00:00:00"),
        (1, {"units": "usecs since 2024-01-01 UTC"}, "2024-01-01T00:00:00.000001"),
        (1, {"units": "hrs since 2024-01-01 12"}, "2024-01-01T13:00:00"),
        (2, {"units": "hours"}, 2),
        (np.timedelta64(2, "m"), {}, 120),
        ("2024-01-01T00:00:00+01:00", {}, "2023-12-31T23:00:00"),
    ],
)
def test_kinds_of_time(value, attrs, expected):
    assert read(xr.Dataset({"y": ("obs", [0]), "time": ("obs", [value], attrs)})) == {0: [(expected, 0)]}


def test_nanoseconds_beside_padding_keep_every_digit(tmp_path):
    time = ("trajectory", "obs"), [[1732085150762509354, -1]], {"_FillValue": -1}
    path = saved(xr.Dataset({"time": time, "y": (time[0], [[1, NAN]])}), tmp_path)
    assert read(path, model_of(time_format="epoch_ns")) == {0: [("2024-11-20T06:45:50.762509354", 1)]}


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (
            contiguous().assign(y=("obs", [1, 2, 3, np.inf, 5])),
            r"trajectory 'b', obs\[3\], column 'y': inf is",
        ),
        (
            incomplete().assign(y=incomplete().y.fillna(1)),
            r"'empty', obs\[0\], column 'when': the time is miss",
        ),
        (contiguous().isel(obs=slice(4)), "add up to 5, but 'obs' has only 4"),
        (contiguous().drop_vars("n"), "nothing says which rows are whose"),
        (indexed().isel(traj=[0, 1]), "not indices of the 2 trajectories"),
        (incomplete().isel(traj=[0, 0]), "gives the id '007' to several"),
        (incomplete().assign(y=incomplete().y.expand_dims(depth=2)), "have the dimensions"),
        (contiguous().rename(y="why"), "no column 'y'"),
        (contiguous().assign(when=("obs", HOURS, {"units": "moons since 2000-01-01"})), "units 'moons since"),
    ],
    ids=range(9),
)
def test_bad_arrays_are_refused_with_the_cause(tmp_path, dataset, message):
    with pytest.raises(DataError, match=rf"data\.nc.*{message}"):
        read(saved(dataset, tmp_path))


def test_a_file_that_is_cut_short_or_changes_is_refused(tmp_path, small_partitions):
    path = saved(xr.Dataset({"y": (GRID, np.ones((9, 99)))}), tmp_path, format="NETCDF3_CLASSIC")
    source = open_source(path, model_of())
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(DataError, match="changed while"):
        source.read(0, 1)
    with pytest.raises(DataError, match="cut short"):
        read(path)


def test_any_range_reads_from_any_thread_and_after_pickling(tmp_path, small_partitions):
    lengths = np.random.default_rng(0).integers(0, 4, 12)
    ends = np.concatenate([[0], lengths.cumsum()])
    dataset = xr.Dataset({"rowSize": ("traj", lengths), "y": ("obs", np.arange(ends[-1]))})
    source = pickle.loads(pickle.dumps(open_source(saved(dataset, tmp_path), model_of())))
    assert len(source.partitions) > 3
    ranges = [(start, stop) for stop in range(13) for start in range(stop + 1)]
    with ThreadPoolExecutor(4) as pool:
        for (start, stop), rows in zip(ranges, pool.map(lambda r: source.read(*r), ranges), strict=True):
            assert rows.ids.tolist() == list(range(start, stop))
            assert rows.columns["y"].tolist() == list(range(ends[start], ends[stop]))


def test_opening_a_lazy_dataset_computes_only_its_times():
    def fail(block):
        raise AssertionError("computed")

    dataset = incomplete().chunk()
    dataset["y"].data = dataset.y.data.map_blocks(fail, meta=np.empty((0, 0)))
    assert open_source(dataset, model_of()).lengths.tolist() == COUNTS


@pytest.mark.parametrize("lazy", [False, True])
def test_open_tracks_reads_back_as_it_is(tmp_path, monkeypatch, lazy):
    monkeypatch.setattr(lazy_tracks, "EAGER_CELLS", 2 if lazy else 100)
    lookup = {"sd": {"column": "class", "values": {"A": 7}}}
    data = {"time": "ms", "time_format": "epoch_ms", "trajectory": "tag", "columns": {"x": "y", "y": "x"}}
    model = model_of("x", "y", inputs=["sd"], lookup=lookup, **data)
    path = write(tmp_path, "tag,ms,x,y,class,n\n07,1,1,2,A,1\n07,1,1,2,A,2\n07,5,,,,3\nb,1,3,4,A,4\n")
    tracks, rows = gmmf.open_tracks(path, model), read(path, model)
    assert (tracks.x.chunks is not None) == lazy
    assert tracks.length.values.tolist() == [3, 1]
    np.testing.assert_array_equal(tracks.x, [[2, 2, NAN], [4, NAN, NAN]])
    assert float(tracks.y[1, 0]) == 3
    gmmf.save(tracks, tmp_path / "saved.nc")
    for again in (tracks, tracks.compute(), saved(tracks.compute(), tmp_path), tmp_path / "saved.nc"):
        assert read(again, model) == rows
    assert read(tracks.isel(step=slice(1, None)), model) == {"07": rows["07"][1:], "b": []}
    assert read(tracks.isel(trajectory=1), model) == {"b": rows["b"]}
    assert read(tracks.assign(x=tracks.x + 1), model)["b"][0][1] == 5


def test_one_long_track_among_short_ones_is_never_padded():
    lengths = np.array([200_000] + [2] * 5000)
    dataset = xr.Dataset({"rowSize": ("traj", lengths), "y": ("obs", np.arange(lengths.sum()))})
    tracks = gmmf.open_tracks(dataset, model_of())
    assert tracks.y.shape == (5001, 200_000) and tracks.y.chunks
    np.testing.assert_array_equal(tracks.y[-1, :3], [209_998, 209_999, NAN])
    assert len(open_source(tracks, model_of()).partitions) == 1


def public_rows(path):
    """The distinct (trajectory, time, longitude) of a file, by netCDF4's own decoding."""
    with netCDF4.Dataset(path) as file:
        time, longitude = file["time"][:], file["lon" if "lon" in file.variables else "longitude"][:]
        owner = np.indices(time.shape)[0] * (time.ndim - 1)
        if "rowSize" in file.variables:
            owner = np.repeat(np.arange(len(file["rowSize"])), file["rowSize"][:])
        if "trajectory_index" in file.variables:
            owner = file["trajectory_index"][:]
        given = ~np.ma.getmaskarray(time)
        dates = netCDF4.num2date(time[given], file["time"].units, only_use_cftime_datetimes=False)
        values = longitude[given].astype(float).filled(999)
        return set(zip(owner[given].tolist(), pd.to_datetime(list(dates)), values.tolist(), strict=True))


def test_the_public_files(shared):
    paths = sorted((shared / "data/netcdf").glob("*.nc"))
    assert len(paths) == 7
    for path in paths:
        source = open_source(path, model_of("east", "north", geographic={}))
        rows = source.read(0, len(source.ids))
        owner = np.repeat(np.arange(len(rows.ids)), rows.lengths).tolist()
        longitude = np.nan_to_num(rows.columns["longitude"], nan=999).tolist()
        assert set(zip(owner, pd.to_datetime(rows.time), longitude, strict=True)) == public_rows(path)
        if path.name == "shark.nc":
            assert rows.ids.tolist() == ["5f0668a86321be13bc7ef628"]


def test_indexes_of_any_kind_beside_lazy_values(tmp_path):
    time = pd.date_range("2024-01-01 01:00", periods=2, freq="h", tz="Europe/Oslo")
    dataset = xr.Dataset({"y": (("trajectory", "time"), [[1, 2]])}, {"trajectory": ["a"], "time": time})
    rows = {"a": [("2024-01-01T00:00:00", 1), ("2024-01-01T01:00:00", 2)]}
    naive = dataset.assign_coords(time=time.tz_convert(None))
    stacked = naive.stack(row=["trajectory", "time"])
    with xr.open_dataset(saved(naive, tmp_path), chunks={}) as opened:
        for given in (dataset, dataset.chunk(), opened, stacked, stacked.chunk()):
            assert read(given) == rows


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    ("zone", "plainly"),
    [("UTC+1", "+01:00"), ("GMT-03:30", "-03:30"), ("0", "+00:00"), ("6:00", "+06:00"), ("CET", "+01:00")],
)
def test_the_zone_of_an_origin_is_read_as_cftime_reads_its_offset(tmp_path, calendar, zone, plainly):
    attrs = {"units": f"hours since 2000-01-02 00:00:00.0 {zone}", "calendar": calendar}
    date = cftime.num2date(1, f"hours since 2000-01-02 00:00:00 {plainly}", calendar)
    expected = cftime.date2num(date, "seconds since 2000-01-01") if calendar == "noleap" else date.isoformat()
    paths = [
        saved(xr.Dataset({"y": ("obs", [0]), "time": ("obs", [1], attrs | units)}), tmp_path, name)
        for name, units in (("a.nc", {}), ("b.nc", {"units": "hours since 2000-01-01"}))
    ]
    assert read(paths)["a"] == [(expected, 0)]


def test_a_calendar_without_real_dates_has_one_origin(tmp_path):
    def year(number, calendar="noleap"):
        time = (
            "obs",
            np.float32([0.5, 300 + 2**-10]),
            {"units": f"days since {number}-01-01", "calendar": calendar},
        )
        return saved(xr.Dataset({"time": time, "y": ("obs", [1, 2]), "track": "a"}), tmp_path, f"{number}.nc")

    paths = [year(2000), year(2001, "365_day")]
    rows = [(86400 * (start + day), y) for start in (0, 365) for day, y in ((0.5, 1), (300 + 2**-10, 2))]
    assert read(paths) == read(paths[::-1]) == {"a": rows}
    assert read(paths[1]) == {"a": rows[:2]}
    assert read(xr.load_dataset(paths[0])) == {"a": [(t + 30 * 365 * 86400, y) for t, y in rows[:2]]}
    gmmf.save(gmmf.open_tracks(paths[1], model_of()), tmp_path / "opened.nc")
    assert read([tmp_path / "opened.nc", paths[0]]) == {"a": rows}
    with pytest.raises(DataError, match="calendars noleap and 360_day"):
        read([paths[0], year(2002, "360_day")])


def test_defaults_are_counted_on_rows_and_not_on_padding():
    quality = ("traj", "obs"), [["A", "", "A"], [""] * 3, ["Z", "A", ""]]
    model = model_of(inputs=["sd"], lookup={"sd": {"values": {"A": 1}, "default": 9}})
    dataset = incomplete().assign(sd=quality)
    for given in (dataset, dataset.chunk(), dataset.drop_vars("when")):
        source = open_source(given, model)
        assert noted(source, "given its default: 1.") and noted(source, "default of [data.lookup.sd]: 1.")


def test_lazy_tracks_keep_the_unit_of_their_map(monkeypatch):
    frame = pd.DataFrame({"lon": [10, 10.1], "lat": 50})
    metres, kilometres = (model_of("east", "north", geographic={"unit": unit}) for unit in ("m", "km"))
    for cells in (1, 100):
        monkeypatch.setattr(lazy_tracks, "EAGER_CELLS", cells)
        with pytest.raises(DataError, match="not one that gmmf made in km"):
            read(gmmf.open_tracks(frame, metres), kilometres)


def test_lazy_tracks_can_be_stored_by_xarray_beside_another_file(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "PARTITION_CELLS", 200)
    monkeypatch.setattr(lazy_tracks, "EAGER_CELLS", 1600)
    values = np.random.default_rng(0).normal(size=(200, 100))
    paths = [saved(xr.Dataset({"y": (GRID, values)}), tmp_path, name) for name in ("a.nc", "b.nc")]
    with direct_access():
        assert NETCDF4_PYTHON_LOCK.locked()
    with xr.open_dataset(paths[1], chunks={"trajectory": 4}) as other:
        for given in (paths[0], other):
            gmmf.open_tracks(given, model_of()).assign(other=other.y).to_netcdf(tmp_path / "both.nc")
            both = xr.load_dataset(tmp_path / "both.nc")
            np.testing.assert_array_equal([both.y, both.other], [values, values])
