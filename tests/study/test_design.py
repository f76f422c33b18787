import re

import pytest

import gmmf
from gmmf.study import run_study
from tests.analysis.built import walk
from tests.study.studies import COMPARED, SIMULATED, WALK, write

FILTER = '\n[[filter]]\nname = "a"\n'
RECORDED = '[truth]\ndata = "tracks.csv"\n{}' + FILTER + 'model = "walk.toml"'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("trials = ", "not valid TOML"),
        ("", "truth: it is missing"),
        (WALK.to_toml(), "this is a model, not a study"),
        (SIMULATED.replace("trials", "trails"), "trails: this key is unknown. Did you mean 'trials'?"),
        (SIMULATED.replace("trials = 24", ""), "trials: it is missing"),
        (SIMULATED.replace("24", "0"), "trials: 0 will not do"),
        (SIMULATED.replace("24", "1_000_000_000_000"), "trials: the result would hold"),
        (SIMULATED.replace("steps = 20", ""), "steps: it is missing"),
        ("level = 95" + SIMULATED, "level: 95 will not do"),
        ('score = ["v"]' + SIMULATED, "score: there is no state"),
        (SIMULATED.replace("walk", "wlak"), "wlak.toml: No such file"),
        (SIMULATED.replace('"walk.toml"', "3"), "truth.model: 3 will not do"),
        (SIMULATED + 'data = "tracks.csv"', "truth: give either model"),
        (SIMULATED + 'like = "tracks.csv"', "steps: the data determines"),
        (SIMULATED + "set = { qq = 1 }", "truth.set: "),
        (SIMULATED.replace("walk", "driven"), "truth.like: the model needs the input 'u'"),
        (SIMULATED + FILTER + "smoth = true", "filter[0].smoth: this key is unknown. Did you mean 'smooth'?"),
        (SIMULATED + FILTER + FILTER, "filter[1].name: 'a' is given twice"),
        (SIMULATED + FILTER + "set = { rate = 2 }", "filter[0].set: "),
        (SIMULATED + FILTER + 'model = "driven.toml"', "filter[0].model: it reads 'u'"),
        (SIMULATED + FILTER + 'model = "renamed.toml"', "none of the true states (x)"),
        (SIMULATED + FILTER + "set = { q = 1 }\n[sweep]\nq = [1, 2]", "sweep.q: every filter sets it"),
        (
            SIMULATED + "[sweep]\nrates = [0.1]",
            "sweep.rates: no filter has this parameter. Did you mean 'rate'?",
        ),
        (SIMULATED + "[sweep]\nq = 1", "sweep.q: 1 will not do. Give a list"),
        (SIMULATED + "[sweep]\nq = []", "sweep.q: [] will not do"),
        (SIMULATED + "[sweep]\nq = [1, 1.0]", "sweep.q: a value is given twice"),
        (SIMULATED + "[sweep]\nq = [1, -1]", "A variance must not be negative"),
        (SIMULATED + "[sweep]\noutput.forecast = [1, 2]", "sweep.output.forecast: only parameters"),
        (SIMULATED + f"[sweep]\nq = {list(range(200))}\nrate = {list(range(200))}", "Sweep fewer values"),
        (COMPARED.replace("threshold", "treshold"), "Did you mean 'threshold'?"),
        ('[truth]\ndata = "tracks.csv"', "filter: it is missing"),
        (RECORDED.format(""), "truth.columns: it is missing"),
        (RECORDED.format('columns = { z = "real" }'), "truth.columns: there is no state 'z'"),
        (RECORDED.format('columns = { x = "rael" }'), "rael"),
        ("trials = 2\n" + RECORDED.format('columns = { x = "real" }'), "trials: the data has only 1"),
    ],
    ids=lambda value: value if len(value) < 40 and "\n" not in value else "",
)
def test_a_fault_names_the_file_the_key_and_the_cure(tmp_path, text, words):
    (tmp_path / "driven.toml").write_text(walk(inputs=["u"]).to_toml())
    (tmp_path / "renamed.toml").write_text(walk(["z"], observations=["x"]).to_toml())
    (tmp_path / "tracks.csv").write_text("x,real\n1,2\n")
    path = write(tmp_path, text)
    with pytest.raises(gmmf.GmmfError, match=re.escape(words)) as caught:
        run_study(path, tmp_path / "study.nc")
    assert str(caught.value).startswith(f"{path}: ")
    assert not list(tmp_path.glob("*study.nc*"))
