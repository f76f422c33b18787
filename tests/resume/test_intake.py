import json
import shutil
import sys
import threading
from contextlib import closing, nullcontext

import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.resume.inbox import Inbox
from gmmf.resume.intake import Intake
from tests.engine import runs
from tests.read.reading import model_of, write


@pytest.fixture(params=[False, True], ids=["file", "parts"])
def inbox(tmp_path, monkeypatch, request):
    monkeypatch.setattr("gmmf.resume.inbox.SETTLE_SECONDS", 0)
    (tmp_path / "in").mkdir()
    return Inbox(tmp_path / "in", tmp_path / "out", parts=request.param)


def look(inbox, model=None, smooth=False):
    """What one run notes and complains of. The notes are None if it had no work."""
    with Intake(
        model or runs.model(), Inbox(inbox.folder, inbox.output, parts=inbox.parts), smooth=smooth
    ) as intake:
        for path in intake.pending_files():
            intake.ingest(path)
        if job := intake.build_job():
            with closing(job):
                job.filter()
                job.write()
        intake.commit()
    return job and " ".join(job.notes), intake.problems


def drop(inbox, name, frame):
    return runs.csv(frame, inbox.folder / name)


def holds(inbox, frame):
    runs.assert_as_one_run(inbox.result, frame, runs.model())


def test_daily_files_give_their_concatenation_and_no_work_is_repeated(inbox):
    frame = runs.table([40, 40, 40], dates=True)
    early = frame.groupby("trajectory").cumcount() < 25
    assert look(inbox) == (None, [])
    monday = drop(inbox, "monday.csv", frame[early])
    look(inbox)
    monday.touch()
    assert look(inbox) == (None, [])
    monday.unlink()
    drop(inbox, "tuesday.csv", frame[~early])
    assert "Took 1 file." in look(inbox)[0]
    holds(inbox, frame)
    assert look(inbox) == (None, [])


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("edit", ["grown", "corrected", "row deleted"])
def test_a_changed_file_replaces_its_rows(inbox, edit, timed):
    frame = runs.table([60]).drop(columns=[] if timed else "time")
    drop(inbox, "a.csv", frame[:20])
    look(inbox)
    drop(inbox, "b.csv", frame[20:50] if edit == "grown" else frame[20:])
    look(inbox)
    if edit == "corrected":
        frame.loc[30, "y"] = 77.0
    frame = frame.drop(55) if edit == "row deleted" else frame
    drop(inbox, "b.csv", frame[20:])
    assert "b.csv has changed" in look(inbox)[0]
    holds(inbox, frame)
    assert len(list(inbox.private.glob("kept/*"))) == 2


def test_a_correction_spares_another_files_rows_of_the_same_instants(inbox):
    one, other = runs.table([30]), runs.table([30]).assign(y=1.0)
    drop(inbox, "a.csv", other)
    drop(inbox, "b.csv", one)
    look(inbox)
    one.loc[12, "y"] = 77.0
    drop(inbox, "b.csv", one)
    look(inbox)
    holds(inbox, pd.concat([other, one]).sort_values("time", kind="stable"))


@pytest.mark.parametrize("start", [30, 20])
def test_a_reused_name_or_a_rolling_window_loses_no_rows(inbox, start):
    frame = runs.table([60])
    for rows in (frame[:30], frame[start:]):
        drop(inbox, "latest.csv", rows)
        look(inbox)
    holds(inbox, frame)


def test_a_renamed_file_is_not_taken_again_unless_it_names_its_trajectory(inbox):
    path = drop(inbox, "a.csv", runs.table())
    look(inbox)
    path.rename(inbox.folder / "b.csv")
    assert look(inbox) == look(inbox) == (None, [])
    for name in ("c.csv", "d.csv"):
        drop(inbox, name, runs.table([9]).drop(columns="trajectory"))
    look(inbox)
    assert list(gmmf.open_result(inbox.output).load().trajectory.values[-2:]) == ["c", "d"]


def test_bad_files_hold_up_no_other_and_are_tried_again_only_once_changed(inbox):
    frame = runs.table([20, 20])
    drop(inbox, "a.csv", frame[:20])
    drop(inbox, "b.csv", frame[20:].drop(columns="y"))
    drop(inbox, "c.csv", runs.table(dates=True))
    (inbox.folder / "d.nc").write_bytes(b"\x89HDF and no more")
    _, problems = look(inbox)
    assert [
        name for name in ("b.csv", "c.csv", "d.nc") if str(inbox.folder / name) not in str(problems)
    ] == []
    holds(inbox, frame[:20])
    assert look(inbox) == (None, [])
    drop(inbox, "b.csv", frame[20:])
    assert look(inbox)[1] == []
    holds(inbox, frame)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
def test_a_file_that_is_open_for_writing_waits(inbox):
    drop(inbox, "other.csv.part", runs.table(seed=5))
    with (inbox.folder / "a.csv").open("w") as file:
        runs.table().to_csv(file, index=False)
        file.flush()
        assert look(inbox) == (None, [])
    look(inbox)
    holds(inbox, runs.table())


def test_a_file_that_is_still_growing_waits(inbox, monkeypatch):
    monkeypatch.setattr("gmmf.resume.inbox.SETTLE_SECONDS", 1)
    path, enough = drop(inbox, "a.csv", runs.table()), threading.Event()

    def grow():
        while not enough.wait(0.02):
            with path.open("a") as file:
                file.write("\n")

    writer = threading.Thread(target=grow)
    writer.start()
    try:
        with Intake(runs.model(), inbox, smooth=False) as intake:
            assert intake.pending_files() == []
    finally:
        enough.set()
        writer.join()


def test_a_changed_model_brings_the_result_up_to_date(inbox):
    drop(inbox, "a.csv", runs.table())
    look(inbox)
    assert "parameters.q" in look(inbox, runs.model({"q": 2}))[0]
    runs.assert_as_one_run(inbox.result, runs.table(), runs.model({"q": 2}))
    assert look(inbox, runs.model({"q": 2})) == (None, [])


def test_the_result_alone_says_what_has_been_taken(inbox):
    drop(inbox, "a.csv", runs.table())
    look(inbox)
    shutil.rmtree(inbox.private)
    assert look(inbox) == (None, [])
    (inbox.output / "manifest.json" if inbox.parts else inbox.result).unlink()
    look(inbox)
    holds(inbox, runs.table())


def test_state_of_format_1_is_read_and_a_later_one_refused(inbox):
    state = {"format": 1, "files": {"a.csv": {"stamp": [1, 2, 3, 4], "sha256": "00", "copy": True}}}
    (inbox.private / "state.json").write_text(json.dumps(state))
    inbox.load_state()
    assert inbox.state == state["files"]
    (inbox.private / "state.json").write_text(json.dumps(state | {"format": 2}))
    with pytest.raises(gmmf.GmmfError, match="Upgrade"):
        look(inbox)


def test_runs_never_overlap(inbox):
    with Intake(runs.model(), inbox, smooth=False), pytest.raises(gmmf.GmmfError, match="Another run"):
        look(inbox)


@pytest.mark.usefixtures("small_memory")
@pytest.mark.parametrize("alone", [False, True])
def test_a_file_with_a_stray_date_is_refused_by_name_and_the_others_are_taken(inbox, alone):
    model, frame = runs.model({"output.every": 600}), runs.table([6, 6], dates=True)
    drop(inbox, "a.csv", frame[:6])
    look(inbox, model)
    stray = frame[:1].assign(time=pd.Timestamp("1970-01-01"))
    drop(inbox, "b.csv", stray if alone else pd.concat([frame[:6], stray]))
    drop(inbox, "c.csv", frame[6:])
    _, (problem,) = look(inbox, model)
    assert all(part in problem for part in ("b.csv", "'000' runs from 1970-01-01", "output.every = 600"))
    runs.assert_as_one_run(inbox.result, frame, model)
    assert look(inbox, model) == (None, [])


def test_a_correction_leaves_the_rows_that_another_file_gave_too(inbox):
    frame = runs.table([12])
    drop(inbox, "a.csv", frame[:8])
    drop(inbox, "b.csv", frame[5:])
    look(inbox)
    drop(inbox, "a.csv", frame[:4])
    assert "replaced: 1; kept: 7" in look(inbox)[0]
    holds(inbox, frame.drop(4))


@pytest.mark.parametrize("beside_a_misfit", [False, True])
def test_no_file_is_refused_for_damage_to_the_result(inbox, beside_a_misfit):
    frame = runs.table([12])
    drop(inbox, "a.csv", frame[:6])
    look(inbox)
    stored = next(inbox.output.glob("part-*")) if inbox.parts else inbox.result
    whole = stored.read_bytes()
    runs.zero_a_chunk(stored, "checkpoint_step" if inbox.parts else "observed")
    drop(inbox, "b.csv", frame[6:])
    if beside_a_misfit:
        drop(inbox, "c.csv", runs.table([3], dates=True))
    with pytest.raises(gmmf.DataError, match=f"{stored.name} is damaged"):
        look(inbox)
    stored.write_bytes(whole)
    assert len(look(inbox)[1]) == beside_a_misfit
    holds(inbox, frame)


@pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
@pytest.mark.parametrize("together", [True, False])
def test_each_sensor_may_deliver_its_own_file(inbox, together):
    model = model_of("x", "y")
    files = [write(inbox.folder, "id,time,x\ncar,0,0\ncar,1,1\ncar,2,2\n", "a.csv")]
    assert together or "no column for 'y'" in look(inbox, model)[0]
    for last in (6, 7):
        files[1:] = [write(inbox.folder, f"id,time,y\ncar,0.5,5\ncar,1.5,{last}\n", "b.csv")]
        assert look(inbox, model)[1] == []
        runs.assert_as_one_run(inbox.result, files, model)
    assert gmmf.open_result(inbox.output).load().length.values.tolist() == [5]


def test_a_file_that_lacks_only_an_input_is_no_sensor_of_its_own(inbox):
    drop(inbox, "a.csv", runs.table([5]).drop(columns="noise"))
    assert "no column 'noise'" in look(inbox)[1][0]


def model_year(folder, year, last=2.0):
    time = ("obs", [0, 10], {"units": f"days since {year}-01-01", "calendar": "noleap"})
    xr.Dataset({"time": time, "y": ("obs", [1, last]), "track": "a"}).to_netcdf(folder / f"{year}.nc")
    return folder / f"{year}.nc"


def test_model_years_keep_the_origin_of_the_result(inbox):
    model = model_of(time_unit="d")
    for year, last in ((1991, 2), (1992, 2), (1990, 2), (1992, 3)):
        model_year(inbox.folder, year, last)
        assert look(inbox, model)[1] == []
        assert "since 1991-01-01" in look(inbox, model_of(cov=2, time_unit="d"))[0]
    result = gmmf.open_result(inbox.output).load()
    assert result.time.values.tolist() == [[-365, -355, 0, 10, 365, 375]]
    assert result.observed.values.ravel().tolist() == [1, 2, 1, 2, 1, 3]


@pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")
@pytest.mark.parametrize(
    ("counts", "refusal"),
    [
        (["365_day d 1991-1-1 00:00:00"], None),
        ([], "one known origin"),
        (["noleap d 1991-01-01", "noleap d 1992-01-01"], "one known origin"),
        (["noleap s 1991-01-01"], "time_unit"),
        (["360_day d 1991-01-01"], "calendars 360_day and noleap"),
    ],
)
def test_resuming_goes_by_the_origin_in_the_notes_of_the_first_release(tmp_path, counts, refusal):
    model, path = model_of(time_unit="d"), tmp_path / "result.nc"
    said = "The {} calendar has no real dates, so t is {} since {}."
    notes = "\n".join(said.format(*count.split(" ", 2)) for count in counts)
    gmmf.save(gmmf.filter(model_year(tmp_path, 1991), model).assign_attrs(gmmf_notes=notes), path)
    with pytest.raises(gmmf.DataError, match=refusal) if refusal else nullcontext():
        runs.run(model, model_year(tmp_path, 1993), path, resume=path)
    assert xr.load_dataset(path).time.values.tolist() == [[0, 10] if refusal else [0, 10, 730, 740]]


@pytest.mark.filterwarnings("ignore:Trajectories with no q")
def test_a_model_fitted_to_each_track_is_served_as_its_file_has_it(inbox, tmp_path):
    frame, own = runs.table([40, 40, 40]), {"value": 0.1, "fit": True, "min": 0, "per": "trajectory"}
    early = (frame.groupby("trajectory").cumcount() < 25) & (frame.trajectory != "002")
    fitted = gmmf.fit(frame[early], gmmf.Model(**runs.model().fields | {"parameters": {"q": own}}))
    (tmp_path / "fitted.toml").write_text(fitted.model.to_toml())
    for name, rows in (("monday.csv", early), ("tuesday.csv", ~early)):
        drop(inbox, name, frame[rows])
        assert look(inbox, gmmf.load_model(tmp_path / "fitted.toml"))[1] == []
    runs.assert_as_one_run(inbox.result, frame, fitted.model)
    assert fitted.table.q.nunique() == 2


@pytest.mark.parametrize("same_content", [False, True])
@pytest.mark.parametrize("with_a_correction", [False, True])
def test_a_new_namesake_is_a_trajectory_of_its_own(inbox, with_a_correction, same_content):
    frame = runs.table([20]).drop(columns="trajectory")
    drop(inbox, "a.csv", frame)
    look(inbox)
    if with_a_correction:
        frame.loc[10, "y"] = 77.0
        drop(inbox, "a.csv", frame)
    other = frame if same_content else frame[:7].assign(y=1.0)
    for rows in (other, other[:-1]):
        drop(inbox, "a.txt", rows)
        look(inbox)
        holds(inbox, pd.concat([frame.assign(trajectory="a"), rows.assign(trajectory="a.txt")]))


def test_namesakes_that_an_earlier_version_joined_stay_joined(inbox):
    frame = runs.table([20]).drop(columns="trajectory")
    for name, rows in (("a.csv", frame[:8]), ("a.txt", frame[8:14])):
        resume = inbox.result if name == "a.txt" else None
        runs.run(runs.model(), drop(inbox, name, rows), inbox.result, resume=resume, parts=inbox.parts)
    drop(inbox, "a.txt", frame[8:])
    look(inbox)
    holds(inbox, frame.assign(trajectory="a"))


@pytest.mark.parametrize(
    "correction", [{"time": -5}, {"time": 0.5}, {"time": 7.5}, {"time": 0.5, "y": 77.0}], ids=str
)
@pytest.mark.parametrize("dates", [False, True])
def test_correcting_the_earliest_time_replaces_its_row(inbox, correction, dates):
    frame = runs.table([20, 20]).assign(time=[*range(20), *range(3, 23)]).astype({"time": float})

    def deliver():
        times = pd.to_datetime(frame.time, unit="h") if dates else frame.time
        path = drop(inbox, "a.csv", frame.assign(time=times).sort_values(["trajectory", "time"]))
        look(inbox)
        return path

    deliver()
    frame.loc[0, list(correction)] = list(correction.values())
    holds(inbox, deliver())


@pytest.mark.parametrize("late_row", [False, True])
def test_a_rolling_window_loses_no_rows_to_repeated_values_or_a_late_row(inbox, late_row):
    frame = runs.table([30]).assign(y=1.0)
    frame.loc[12, "y"] = 2.0
    for rows in (frame[:20].drop([12] * late_row), frame[1:21], frame[6:]):
        drop(inbox, "latest.csv", rows)
        look(inbox)
    holds(inbox, frame)


@pytest.mark.parametrize("copy_is_new", [False, True])
def test_an_ignored_copy_is_taken_in_the_run_that_corrects_its_original(inbox, copy_is_new):
    frame = runs.table([20])
    drop(inbox, "b.csv", frame)
    look(inbox)
    drop(inbox, "a.csv", frame)
    assert copy_is_new or look(inbox) == (None, [])
    drop(inbox, "b.csv", frame[:15])
    assert "Took 2 files." in look(inbox)[0]
    holds(inbox, frame)
    assert look(inbox) == (None, [])


def test_a_copy_stays_ignored_if_the_correction_of_its_original_is_refused(inbox):
    frame = runs.table([30]).drop(columns="time")
    for name, rows in (("a.csv", frame[:10]), ("copy.csv", frame[:10]), ("b.csv", frame[10:20])):
        drop(inbox, name, rows)
        look(inbox)
    drop(inbox, "a.csv", frame[:9])
    drop(inbox, "c.csv", frame[20:])
    assert "it has no times" in look(inbox)[1][0]
    holds(inbox, frame)


@pytest.mark.parametrize("together", [True, False])
def test_a_corrected_file_keeps_its_trajectory_whatever_namesake_comes_with_it(inbox, together):
    frame = runs.table([20]).drop(columns="trajectory")
    drop(inbox, "a.csv", frame)
    if together:
        drop(inbox, "a.txt", frame[:7])
    look(inbox)
    frame.loc[10, "y"] = 77.0
    drop(inbox, "a.csv", frame)
    if not together:
        drop(inbox, "a.txt", frame[:7])
    look(inbox)
    first = "a.csv" if together else "a"
    holds(inbox, pd.concat([frame.assign(trajectory=first), frame[:7].assign(trajectory="a.txt")]))
