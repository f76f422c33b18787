"""The first promise: a program written against a release keeps working."""

import json

import numpy as np
import pytest

from tests.promises import program
from tests.promises.program import STORED
from tests.promises.surface import signatures

pytestmark = pytest.mark.filterwarnings("ignore::gmmf.GmmfWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program.copy_inputs()


@pytest.mark.parametrize("part", ["models", "estimates", "plots", "commands", "statuses"])
def test_the_program_passes_its_own_assertions(part):
    getattr(program, part)()


@pytest.mark.xdist_group("prefect")
@pytest.mark.usefixtures("prefect_api")
def test_its_flows_do_too():
    program.flows()


def test_its_simulation_and_fit_give_the_released_numbers():
    estimate, error, log_likelihood = program.fitting()
    released = np.load(STORED / "answers.npz")["fit"]
    # A better search may stop elsewhere on the same top.
    assert [estimate, log_likelihood] == pytest.approx(released[[0, 2]], abs=0.01)
    assert error == pytest.approx(released[1], rel=0.05)


@pytest.mark.parametrize("release", ["stored", "stored-0.2"])
def test_every_released_call_binds_as_it_did(release):
    today = signatures()
    for name, released in json.loads((STORED.with_name(release) / "signatures.json").read_text()).items():
        assert all(parameter in today[name] for parameter in released), name
        positional = [parameter for parameter in released if parameter[1] != "KEYWORD_ONLY"]
        assert today[name][: len(positional)] == positional, name
        added = [parameter for parameter in today[name] if parameter not in released]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added), name
