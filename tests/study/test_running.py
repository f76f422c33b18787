import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gmmf
from gmmf.study import run_study
from tests.analysis.built import walk
from tests.study.studies import COMPARED, KALMAN, SIMULATED, WALK, numbers, run, write

RECORDED = """
[truth]
data = "tracks.*"
{}

[[filter]]
name = "mixture"
model = "walk.toml"
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return run(tmp_path_factory.mktemp("study"), COMPARED, workers=1)[1]


@pytest.fixture(scope="module")
def tracks():
    return gmmf.simulate(WALK, trajectories=24, steps=20, seed=3)


def assert_scores(scores, result, truth):
    for name, expected in result.gmmf.metrics(truth).items():
        np.testing.assert_allclose(scores[name].squeeze(), expected.squeeze(), rtol=1e-11, err_msg=name)


def test_every_filter_is_scored_on_the_same_data_as_the_accessor_would(study, tracks):
    assert study["rmse"].dims == ("filter", "reduction_threshold", "trial", "state")
    assert (study["seconds_per_row"] > 0).all()
    for threshold in (1e-3, 0.3):
        for name, model in (("mixture", WALK), ("Kalman", KALMAN)):
            result = gmmf.filter(tracks, model.updated({"reduction.threshold": threshold}))
            assert_scores(study.sel(filter=name, reduction_threshold=threshold), result, tracks)


def test_a_trial_depends_only_on_the_seed_and_its_number(study, tmp_path):
    _, more = run(tmp_path, COMPARED.replace("trials = 24", "trials = 70"), workers=3)
    xr.testing.assert_equal(numbers(more).isel(trial=slice(24)), numbers(study))
    _, other = run(tmp_path, COMPARED.replace("seed = 3", "seed = 4"))
    assert not np.isin(other["rmse"], study["rmse"]).any()


@pytest.mark.xdist_group("cluster")
def test_a_cluster_gives_the_local_numbers(cluster, tmp_path):
    text = COMPARED.replace("trials = 24", "trials = 60")
    _, remote = run(tmp_path, text, scheduler=cluster.scheduler_address)
    xr.testing.assert_identical(numbers(remote), numbers(run(tmp_path, text, workers=1)[1]))


def test_a_killed_study_picks_up_and_leaves_the_old_output_meanwhile(tmp_path):
    text = SIMULATED.replace("trials = 24", "trials = 100")
    _, study = run(tmp_path, text)
    path, output = write(tmp_path, text), tmp_path / "study.nc"
    output.write_text("old")
    code = (
        "import os, sys; from gmmf.study import run_study; "
        "run_study(*sys.argv[1:], progress=lambda done, _: done >= 75 and os.kill(os.getpid(), 9))"
    )
    assert subprocess.run([sys.executable, "-c", code, path, output]).returncode == -signal.SIGKILL
    assert output.read_text() == "old"
    next(tmp_path.glob(".study.nc.partial/*/0.npz")).write_bytes(b"PK\3\4 cut short")

    reported = []
    outcome = run_study(path, output, workers=2, progress=lambda *counts: reported.append(counts))
    assert (reported[0], reported[-1]) == ((50, 100), (100, 100))
    assert outcome.notes == ["Picked up 50 trials that an earlier run had finished."]
    xr.testing.assert_identical(numbers(xr.load_dataset(output)), numbers(study))
    assert not list(tmp_path.glob(".*"))


def test_finished_work_is_dropped_when_a_model_has_changed(tmp_path):
    def stop(done, _):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, SIMULATED, progress=stop)
    assert list(tmp_path.glob(".study.nc.partial/*/*.npz"))
    (tmp_path / "walk.toml").write_text(WALK.updated({"q": 2}).to_toml())
    assert run_study(tmp_path / "study.toml", tmp_path / "study.nc").notes == []


def test_intervals_of_the_right_model_cover_as_they_say(tmp_path):
    _, found = run(tmp_path, "level = 0.9\n" + SIMULATED.replace("trials = 24", "trials = 1000"))
    assert found["coverage"].mean() == pytest.approx(0.9, abs=0.01)
    assert found["nees"].mean() == pytest.approx(1, abs=0.05)


def test_the_truth_may_be_swept_and_a_filter_follows_it_unless_it_sets_its_own(tmp_path):
    filters = '[[filter]]\nname = "knows"\nsmooth = true\n[[filter]]\nname = "fixed"\nset = { q = 1 }\n'
    _, found = run(tmp_path, SIMULATED + "sweep = { q = [1, 9] }\n" + filters)
    model = WALK.updated({"q": 9})
    tracks = gmmf.simulate(model, trajectories=24, steps=20, seed=3)
    assert_scores(found.sel(filter="knows", true_q=9), gmmf.smooth(tracks, model), tracks)
    assert_scores(found.sel(filter="fixed", true_q=9), gmmf.filter(tracks, WALK), tracks)


def test_times_and_inputs_come_from_like_and_added_rows_are_not_scored(tmp_path):
    process = [{"drift": 0, "diffusion": "u"}]
    model = walk(inputs=["u"], process=process, output={"every": 0.7, "forecast": 3, "store": "moments"})
    (tmp_path / "driven.toml").write_text(model.to_toml())
    like = {"id": list("aaabb"), "time": [0, 1, 5, 2, 4], "u": [1, 2, 3, 4, 5], "x": [0, np.nan, 0, 0, 0]}
    pd.DataFrame(like).to_csv(tmp_path / "like.csv", index=False)
    _, found = run(tmp_path, 'trials = 5\n[truth]\nmodel = "driven.toml"\nlike = "like.csv"')
    assert found["length"].values.tolist() == [3, 2, 3, 2, 3]
    tracks = gmmf.simulate(model, trajectories=5, like=tmp_path / "like.csv")
    assert_scores(found, gmmf.filter(tracks, model.updated({"output.store": "mixtures"})), tracks)


def test_a_table_with_truth_columns(tracks, tmp_path):
    tracks = tracks.assign(truth=tracks["truth"].where(tracks["time"] != 4))
    frame = (
        tracks[["x", "truth"]].squeeze("state", drop=True).to_dataframe().reset_index().drop(columns="step")
    )
    frame.rename(columns={"truth": "surveyed"}).to_csv(tmp_path / "tracks.csv", index=False)
    _, found = run(tmp_path, RECORDED.format('columns = { x = "surveyed" }'))
    assert found["trial"].values.tolist() == list(map(str, range(24)))
    assert_scores(found, gmmf.filter(tracks, WALK), tracks)


def test_a_simulated_file_needs_no_columns_named(tracks, tmp_path):
    gmmf.save(tracks, tmp_path / "tracks.nc")
    _, found = run(tmp_path, "trials = 7" + RECORDED.format(""))
    assert_scores(found, gmmf.filter(tracks.isel(trajectory=slice(7)), WALK), tracks)


def test_a_true_longitude_and_latitude_are_projected_with_the_fixes(tmp_path):
    model = walk(
        ("east", "north"), measurement=[{"matrix": 1, "cov": 1e-6}], data={"geographic": {"unit": "km"}}
    )
    (tmp_path / "map.toml").write_text(model.to_toml())
    fixes = {"longitude": [179.999, -179.999], "latitude": 0, "lon0": [179.999, -179.999], "lat0": 0.01}
    pd.DataFrame(fixes).to_csv(tmp_path / "tracks.csv", index=False)
    text = RECORDED.format('columns = { longitude = "lon0", latitude = "lat0" }').replace("walk", "map")
    assert run(tmp_path, text)[1]["rmse"].values.ravel() == pytest.approx([0, 1.1057], abs=1e-3)


def test_a_failed_trial_is_named_and_left_out(tmp_path):
    (tmp_path / "noisy.toml").write_text(
        walk(inputs=["r"], measurement=[{"matrix": 1, "cov": "r"}]).to_toml()
    )
    (tmp_path / "tracks.csv").write_text("id,x,r,t0\na,1,1,0\nb,1,1,0\nb,1,-1,0\nc,3,1,0\n")
    outcome, found = run(tmp_path, RECORDED.format('columns = { x = "t0" }').replace("walk", "noisy"))
    np.testing.assert_allclose(found["rmse"].values.ravel(), [0.5, np.nan, 1.5])
    assert outcome.failed == 1
    assert "mixture: 1 of 3 trials failed" in outcome.notes[-1]
    assert "trial b: " in outcome.notes[-1]
    assert found.gmmf.summary().iloc[0][["trials", "mean"]].tolist() == [2, pytest.approx(1)]


def test_a_model_may_stand_inside_the_study_and_words_may_be_swept(tmp_path):
    inline = 'states = ["x"]\nobservations = ["x"]\nparameters = { trial = 1 }\n'
    inline += 'prior = { mean = 0, cov = 1 }\nprocess = { matrix = 1, cov = "trial" }\n'
    inline += "measurement = { matrix = 1, cov = 1 }\n"
    sweep = '[sweep]\ntrial = [1, 2]\n"nonlinear.split" = ["none", 3]'
    _, found = run(tmp_path, f"trials = 2\nsteps = 3\n[truth.model]\n{inline}{sweep}")
    assert found["nees"].dims == ("filter", "swept_trial", "nonlinear_split", "trial")
    assert found["nonlinear_split"].values.tolist() == ["none", "3"]


@pytest.mark.parametrize("name", ["study.toml", "kalman.toml"])
def test_an_output_that_is_an_input_is_refused(tmp_path, name):
    path = write(tmp_path, COMPARED)
    with pytest.raises(gmmf.GmmfError, match="also an input"):
        run_study(path, tmp_path / name)


@pytest.mark.usefixtures("small_memory")
def test_rows_that_no_memory_holds_are_refused(tmp_path):
    (tmp_path / "fine.toml").write_text(WALK.updated({"output.every": 2e-6}).to_toml())
    with pytest.raises(gmmf.ModelError, match="output.every = 2e-06 .* GB of memory"):
        run(tmp_path, SIMULATED + '[[filter]]\nname = "fine"\nmodel = "fine.toml"')
