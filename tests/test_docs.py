"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gmmf
from gmmf.model import from_toml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES[1:] if blocks(p, language)], ids=lambda p: p.name
    )


@pages_with("python")
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), names)


@pytest.mark.parametrize(
    "text", [t for page in PAGES for t in blocks(page, "toml") if t.startswith("states =")]
)
def test_models(text):
    assert from_toml(text).states


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_api_reference_is_up_to_date():
    maker = runpy.run_path(str(ROOT / "docs" / "make_api.py"))
    assert maker["PAGE"].read_text("utf-8") == maker["page"](), "Run `make api`."


def test_the_readme_takes_a_csv_to_a_plotted_track(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fixes.csv").write_text(*blocks(PAGES[0], "csv"))
    Path("model.toml").write_text(*blocks(PAGES[0], "toml"))
    for command in blocks(PAGES[0], "sh")[1].splitlines():
        subprocess.run([sys.executable, "-m", "gmmf_flows", *command.split()[1:]], check=True)
    names = {}
    exec(*blocks(PAGES[0], "python"), names)
    assert names["result"].gmmf.outliers().values.tolist() == [[False, False, True, False, False]]
    assert "<img" in Path("report.html").read_text()


def test_the_distance_recipe_counts_the_bends_between_fixes():
    names = {"gmmf": gmmf}
    exec(*[code for code in blocks(ROOT / "docs/analysis.md", "python") if "def distances" in code], names)
    walk = {"kind": "correlated-walk", "speed": 400, "memory": 0.7, "prior_mean": 0, "prior_sd": 400}
    model = gmmf.Model(observations=["east", "north"], block=[walk], measurement=[{"sqrt_cov": 10}])
    rows = pd.DataFrame({"time": np.arange(4001) / 100, "east": 0.0, "north": 0.0})
    truth = gmmf.simulate(model, like=rows, seed=0).isel(trajectory=0)
    travelled = np.hypot(*np.diff(truth["truth"].sel(state=["east", "north"]), axis=0).T).sum()
    fixes = rows.assign(east=truth["east"].values, north=truth["north"].values)[::100]
    low, high = np.quantile(names["distances"](fixes, model, 1), [0.025, 0.975])
    assert 0.85 * travelled < low < travelled < high < 1.15 * travelled
