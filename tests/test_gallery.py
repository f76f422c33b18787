"""The gallery's examples run as a user gets them, and its page shows them as they are."""

import runpy
from pathlib import Path

import pytest

import gmmf
from gmmf_flows import examples

MAKER = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_gallery.py"))


@pytest.mark.filterwarnings("error::gmmf.GmmfWarning")
@pytest.mark.parametrize("name", MAKER["GALLERY"])
def test_a_copied_example_runs_with_no_warning(name, tmp_path):
    examples.copy(name, tmp_path)
    result = gmmf.smooth(tmp_path / f"{name}.csv", gmmf.load_model(tmp_path / f"{name}.toml"))
    assert not result["status"].any()
    assert result["smoothed_mean"].notnull().all()


def test_the_page_is_up_to_date():
    assert MAKER["PAGE"].read_text("utf-8") == MAKER["page"](), "Run `python docs/make_gallery.py`."
