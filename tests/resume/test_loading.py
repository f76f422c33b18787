import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.model import from_toml
from gmmf_flows import examples
from tests.engine import runs
from tests.read.reading import write


@pytest.fixture
def resume(tmp_path):
    """Run `first` into a.nc, then `second` from there into b.nc, and give what the second run noted."""

    def both(first, second, model, later=None, smooth=False):
        runs.run(model, runs.csv(first, tmp_path / "a.csv"), tmp_path / "a.nc", smooth=smooth)
        data = runs.csv(second, tmp_path / "b.csv")
        summary = runs.run(later or model, data, tmp_path / "b.nc", smooth=smooth, resume=tmp_path / "a.nc")
        return " ".join(summary.notes)

    return both


@pytest.mark.parametrize(
    ("changes", "dates", "smooth"),
    [
        ({}, False, False),
        ({}, True, False),
        ({}, False, True),
        ({"output.store": "moments"}, False, False),
        ({"output.every": 2.5, "output.forecast": 9}, True, False),
    ],
)
def test_two_deliveries_give_the_numbers_of_one_run(resume, tmp_path, changes, dates, smooth):
    frame, model = runs.table([100, 20, 100, 30], dates=dates), runs.model(changes)
    early = (frame.groupby("trajectory").cumcount() < 60) & (frame.trajectory != "003")
    notes = resume(frame[early], frame[~early], model, smooth=smooth)
    runs.assert_as_one_run(tmp_path / "b.nc", frame, model, smooth)
    assert "New rows: 110" in notes
    assert [line[66:] for line in xr.load_dataset(tmp_path / "b.nc").gmmf_sources.split("\n")] == [
        "a.csv",
        "b.csv",
    ]


def test_rows_seen_before_count_once_and_late_rows_fall_into_place(resume, tmp_path):
    frame = runs.table([50])
    notes = resume(frame[:30].drop([4, 9]), pd.concat([frame[20:], frame.loc[[4, 9]]]), runs.model())
    runs.assert_as_one_run(tmp_path / "b.nc", frame, runs.model())
    assert "not counted again: 10" in notes
    assert "among the earlier ones: 2" in notes


@pytest.mark.parametrize("again", ["a.csv", "*.csv"])
def test_a_file_without_times_is_not_counted_twice(resume, tmp_path, again):
    frame = runs.table([50]).drop(columns="time")
    resume(frame[:20], frame[20:40], runs.model())
    runs.csv(frame[40:], tmp_path / "c.csv")
    runs.run(runs.model(), tmp_path / again, tmp_path / "b.nc", resume=tmp_path / "b.nc")
    runs.assert_as_one_run(tmp_path / "b.nc", frame[: 40 if again == "a.csv" else 50], runs.model())


def test_a_known_file_without_times_need_not_come_first(tmp_path):
    frame, result = runs.table([20]).drop(columns="time"), tmp_path / "a.nc"
    runs.run(runs.model(), runs.csv(frame[:10], tmp_path / "day9.csv"), result)
    runs.csv(frame[10:], tmp_path / "day10.csv")
    runs.run(runs.model(), tmp_path / "*.csv", result, resume=result)
    runs.assert_as_one_run(result, frame, runs.model())


@pytest.mark.parametrize("parts", [False, True])
def test_the_last_file_without_times_may_grow(tmp_path, parts):
    frame, result = runs.table([30]).drop(columns="time"), tmp_path / "out"
    runs.csv(frame[:10], tmp_path / "a.csv")
    runs.csv(frame[10:20], tmp_path / "b.csv")
    runs.run(runs.model(), tmp_path / "*.csv", result, parts=parts)
    runs.csv(frame[10:], tmp_path / "b.csv")
    summary = runs.run(runs.model(), tmp_path / "*.csv", result, resume=result, parts=parts)
    runs.assert_as_one_run(result, frame, runs.model())
    assert "holds another b.csv" in " ".join(summary.notes)


def test_a_new_file_keeps_its_folder_beside_known_namesakes(tmp_path):
    data, result = tmp_path / "*" / "a.csv", tmp_path / "a.nc"
    write(tmp_path, "y,noise\n1,1\n", "p/a.csv")
    write(tmp_path, "y,noise\n2,1\n", "q/a.csv")
    runs.run(runs.model(), data, result)
    write(tmp_path, "y,noise\n3,1\n", "r/a.csv")
    runs.run(runs.model(), data, result, resume=result)
    assert xr.load_dataset(result).trajectory.values.tolist() == ["p/a.csv", "q/a.csv", "r/a.csv"]


def test_a_changed_model_filters_everything_again_and_says_so(resume, tmp_path):
    frame = runs.table([50])
    notes = resume(frame[:30], frame[30:], runs.model(), runs.model({"q": 3}))
    runs.assert_as_one_run(tmp_path / "b.nc", frame, runs.model({"q": 3}))
    assert "differs in parameters.q" in notes


def test_a_model_that_needs_a_column_that_was_not_stored_is_refused(resume):
    frame = runs.table([50]).assign(spread=1.0)
    with pytest.raises(gmmf.ModelError, match="no column 'spread'"):
        resume(frame[:30], frame[30:], runs.model(), from_toml(runs.MODEL.replace("noise", "spread")))


@pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
def test_a_failed_trajectory_keeps_its_rows_and_its_failure(resume, tmp_path):
    frame = runs.table([40, 40])
    frame.loc[10, "noise"] = -1
    early = frame.groupby("trajectory").cumcount() < 20
    resume(frame[early], frame[~early], runs.model())
    runs.assert_as_one_run(tmp_path / "b.nc", frame, runs.model())


@pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
def test_a_geographic_result_is_resumed(resume, tmp_path):
    model = gmmf.load_model(examples.folder() / "vessel.toml")
    frame = pd.read_csv(examples.folder() / "vessel.csv", dtype=str, comment="#")
    resume(frame[: len(frame) * 2 // 3], frame[len(frame) * 2 // 3 :], model)
    runs.assert_as_one_run(tmp_path / "b.nc", examples.folder() / "vessel.csv", model)


def test_skewed_lengths_are_read_back(resume, tmp_path):
    frame = runs.table([2] * 40 + [1500] + [2] * 40)
    last = ~frame.duplicated("trajectory", keep="last")
    resume(frame[~last], frame[last], runs.model())
    runs.assert_as_one_run(tmp_path / "b.nc", frame, runs.model())


def test_a_trimmed_result_is_filtered_again(tmp_path):
    frame = runs.table([40])
    gmmf.filter(frame[:30], runs.model()).isel(component=[0]).to_netcdf(tmp_path / "a.nc")
    data = runs.csv(frame[30:], tmp_path / "b.csv")
    assert "lacks part" in runs.run(runs.model(), data, tmp_path / "b.nc", resume=tmp_path / "a.nc").notes[0]
    runs.assert_as_one_run(tmp_path / "b.nc", frame, runs.model())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path, result: None, "no such file"),
        (lambda path, result: path.write_text("time,y"), "cannot be read as NetCDF"),
        (lambda path, result: gmmf.save(result.drop_vars("observed"), path), "not a whole result"),
        (lambda path, result: gmmf.save(result.assign_attrs(gmmf_format=np.int32(2)), path), "Upgrade"),
    ],
)
def test_what_is_no_result_is_refused(tmp_path, make, message):
    make(tmp_path / "a.nc", gmmf.filter(runs.table(), runs.model()))
    with pytest.raises(gmmf.DataError, match=message):
        runs.run(
            runs.model(),
            runs.csv(runs.table(), tmp_path / "b.csv"),
            tmp_path / "b.nc",
            resume=tmp_path / "a.nc",
        )
