import base64
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import gmmf
from gmmf.analysis.report import run as run_page
from gmmf.analysis.report import statistics
from gmmf.report import write_report
from tests.analysis.built import walk
from tests.study.studies import COMPARED, run

ODD = '<script>alert("$x^$")</script>'
MODEL = walk(inputs=["r"], measurement=[{"matrix": 1, "cov": "r"}], data={"trajectory": "id"})


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.rows, self.text, self._cell = set(), [], [], "", False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for key, value in attrs if key in ("src", "href")]
        if tag == "tr":
            self.rows.append([])
        self._cell = tag in ("td", "a")

    def handle_data(self, data):
        self.text += data
        if self._cell:
            self.rows[-1].append(data)
        self._cell = False

    def pictures(self):
        assert not self.tags & {"script", "link", "iframe"}
        found = [address.partition(";base64,") for address in self.addresses if address[0] != "#"]
        for kind, _, picture in found:
            assert (kind, base64.b64decode(picture)[:4]) == ("data:image/png", b"\x89PNG")
        return len(found)


def report(result, folder):
    gmmf.save(result, folder / "result.nc")
    write_report(folder / "result.nc", folder / "report.html")
    return Page(folder / "report.html")


@pytest.fixture(scope="module")
def result():
    tracks = {"calm": [0, 0, 0], ODD: [0, 9, -9, 9], "007": [0, 3], "broken": [0, 0], "blind": [np.nan]}
    frame = pd.concat(pd.DataFrame({"id": name, "x": x, "r": 1.0}) for name, x in tracks.items())
    with pytest.warns(gmmf.GmmfWarning, match="1 of 5 trajectories (failed|may be wrong)"):
        return gmmf.filter(frame.assign(r=frame["r"].where(frame["id"] != "broken", -1)), MODEL)


def test_a_run_is_listed_worst_first_with_ids_as_text(result, tmp_path):
    page = report(result, tmp_path)
    warning, failure, *lines = filter(None, page.rows)
    assert warning == [ODD, result["warning"].sel(trajectory=ODD).item()]
    assert failure == ["broken", result["message"].sel(trajectory="broken").item()]
    assert [line[1] for line in lines] == [ODD, "007", "calm", "blind"]
    worst = result.sel(trajectory=ODD)
    error = np.sqrt(np.mean(stats.norm.ppf(worst.gmmf.residuals().values.clip(1e-16, 1 - 1e-16)) ** 2))
    assert (lines[0][2], lines[0][4], lines[0][6]) == ("4", f"{error:.2f}", "3 (75.0%)")
    assert lines[-1][3:6] == ["–"] * 3
    assert "1 row ·" in page.text
    assert "1 rows" not in page.text
    assert page.pictures() == 6
    assert page.text.index(warning[1]) < page.text.index("with warnings")


def test_the_page_neither_follows_nor_changes_the_users_matplotlib(result, tmp_path):
    one = result.sel(trajectory=[ODD])
    plain, figures = report(one, tmp_path).addresses, pyplot.get_fignums()
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        settings = dict(matplotlib.rcParams)
        assert report(one, tmp_path).addresses == plain
        assert dict(matplotlib.rcParams) == settings
    assert pyplot.get_fignums() == figures


def test_blocks_change_nothing_and_a_long_list_is_cut(result, tmp_path, monkeypatch):
    whole = statistics.collect_statistics(result)
    monkeypatch.setattr(statistics, "_BLOCK_ROWS", 4)
    parts = statistics.collect_statistics(result)
    pd.testing.assert_frame_equal(parts.table, whole.table)
    np.testing.assert_allclose(parts.residuals.products, whole.residuals.products)
    monkeypatch.setattr(run_page, "_MAX_LINES", 3)
    assert "1 more fits better" in report(result, tmp_path).text


def test_a_result_of_failures_or_of_sliced_steps_still_has_a_page(result, tmp_path):
    assert report(result.sel(trajectory=["broken"]), tmp_path).pictures() == 1
    sliced = result.sel(trajectory=["007", ODD]).isel(step=slice(2, 4))
    assert "the steps were sliced" in report(sliced, tmp_path).text


def test_uneven_steps_are_warned_of_as_the_run_did(result, tmp_path):
    with pytest.warns(gmmf.GmmfWarning, match="unevenly spaced"):
        uneven = gmmf.filter(pd.DataFrame({"time": [0, 1, 5], "x": 0.0}), walk())
    text = report(uneven, tmp_path).text
    assert text.index("unevenly spaced") < text.index("with warnings")
    assert not statistics.collect_statistics(result).has_uneven_steps


def test_a_study_has_its_table_and_plots(tmp_path):
    outcome, _ = run(tmp_path, COMPARED.replace('"Kalman"', f"'{ODD}'"))
    write_report(tmp_path / "study.nc", tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert list(outcome.table()[2].values())[1:] in page.rows
    assert outcome.table()[2]["filter"] == ODD
    assert page.pictures() == 9


def test_other_files_are_refused(tmp_path):
    gmmf.save(gmmf.simulate(walk(), trajectories=1, steps=2), tmp_path / "tracks.nc")
    (tmp_path / "tracks.csv").write_text("x\n1\n")
    for name, words in [
        ("tracks.nc", "not a result"),
        ("tracks.csv", "as NetCDF"),
        ("none.nc", "no such file"),
    ]:
        with pytest.raises(gmmf.DataError, match=words):
            write_report(tmp_path / name, tmp_path / "report.html")
    with pytest.raises(gmmf.GmmfError, match="also an input"):
        write_report(tmp_path / "tracks.nc", tmp_path / "tracks.nc")
    assert not (tmp_path / "report.html").exists()
