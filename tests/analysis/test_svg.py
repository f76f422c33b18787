import base64
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from gmmf.analysis.report import run_pictures
from gmmf.analysis.report.svg import elements, ticks
from gmmf.analysis.report.svg.layers import Box
from gmmf.analysis.report.svg.panel import Panel, inline, numbers_of
from tests.models import plain, run


def parsed(panel, name):
    picture = ElementTree.fromstring(base64.b64decode(inline([panel], 300, 300).partition(",")[2]))
    return picture.findall(f".//{{*}}{name}")


@pytest.mark.parametrize(
    ("limits", "labels", "note"),
    [
        ((-0.21, 0.21), "−0.2 −0.1 0.0 0.1 0.2", ""),
        ((0, 1.2), "0.00 0.25 0.50 0.75 1.00", ""),
        ((1.7e9 + 95, 1.7e9 + 185), "0 20 40 60 80", "+1700000100"),
        ((0, 4e-12), "0 1 2 3 4", "×1e−12"),
        ((-4e300, 0), "−4 −3 −2 −1 0", "×1e300"),
    ],
)
def test_numbers_are_round_and_short(limits, labels, note):
    found = ticks.numbers(limits, 5)
    assert (found.labels, found.note) == (labels.split(), note)


@pytest.mark.parametrize(
    ("start", "stop", "labels", "note"),
    [
        ("1958-03", "1999", "1960 1970 1980 1990", ""),
        ("2023-10-15", "2024-02-10", "Nov Dec 2024 Feb", "2024"),
        ("2024-02-10", "2024-03-10", "15 22 Mar 08", "2024-Mar"),
        ("2024-02-10T17", "2024-02-11T04", "18:00 21:00 Feb-11 03:00", "2024-Feb-11"),
        ("2024-02-10T17:00:00.9", "2024-02-10T17:00:02.1", "01.000 01.500 02.000", "2024-Feb-10 17:00"),
    ],
)
def test_dates_follow_the_calendar(start, stop, labels, note):
    found = ticks.dates(tuple(numbers_of(np.array([start, stop], "M8[ns]"))), 5)
    assert (found.labels, found.note) == (labels.split(), note)


def test_a_line_lies_where_its_limits_say_and_breaks_at_a_gap():
    panel = Panel(Box(10, 20, 200, 100))
    panel.plot(np.arange(5), np.array([0, 1, np.nan, 1, 0.5]))
    panel.limit(x=(0, 4), y=(0, 1))
    assert parsed(panel, "path")[0].get("d") == "m100 1200 500 -1000m1000 0 500 500"


def test_any_words_stay_text():
    panel, words = Panel(Box(10, 20, 200, 100)), '</text><script>"&$x$ 海'
    panel.plot(np.zeros(1), np.zeros(1), label=words)
    panel.name_y("a\0b")
    panel.legend()
    assert {words, "a\ufffdb"} <= {each.text for each in parsed(panel, "text")}
    assert not parsed(panel, "script")


def test_a_long_line_keeps_its_spikes_and_gaps():
    points = np.c_[np.linspace(0, 99.9, 20_000), np.random.default_rng(0).normal(size=20_000)]
    points[[777, 9001, 15_050], 1] = 50, -50, np.nan
    kept = elements.thinned(points)[:, 1]
    assert len(kept) < 410
    assert (np.nanmax(kept), np.nanmin(kept), np.isnan(kept).sum()) == (50, -50, 1)


def test_a_density_is_dark_where_it_is_high():
    panel = Panel(Box(0, 0, 100, 100))
    panel.density(np.array([0, 1, 4]), np.arange(3.0), np.array([[np.nan, 0], [1, 0]]), "density")
    panel.limit(y=(0, 2))
    image = imread(io.BytesIO(base64.b64decode(parsed(panel, "image")[0].get("href").partition(",")[2])))
    dark = image[..., 0] < 1
    assert dark[:50, :25].all() and dark.sum() == 50 * 25


def test_a_narrow_density_never_falls_between_two_pixels():
    result = run(plain(measurement={"cov": 1e-10}), np.arange(50.0))
    picture = ElementTree.fromstring(base64.b64decode(run_pictures.of_trajectory(result).partition(",")[2]))
    image = imread(io.BytesIO(base64.b64decode(picture.find(".//{*}image").get("href").partition(",")[2])))
    assert (image[..., 0].min(axis=0) < 0.1).all()
