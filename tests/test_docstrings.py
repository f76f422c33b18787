"""Every public name has a numpydoc docstring that matches its signature, and an example that runs."""

import dataclasses
import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import gmmf
from gmmf.study import run_study
from gmmf_flows import examples

MAKER = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make_api.py"))
PUBLIC = {name: value for section in MAKER["public_objects"]().values() for name, value in section.items()}


def documented_names(section):
    terms = re.findall(r"^([\w*, ]+?)(?: :.*)?$", section, re.MULTILINE)
    return [name.strip("*") for term in terms if term[0] != " " for name in term.split(", ")]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_sections_match_the_signature(name):
    value = PUBLIC[name]
    sections = MAKER["docstring_sections"](value)
    assert sections[""].endswith(".") and ">>>" in sections["Examples"]
    if dataclasses.is_dataclass(value):
        fields = {field.name for field in dataclasses.fields(value)}
        assert set(documented_names(sections["Attributes"])) <= fields
    elif not (isinstance(value, type) and issubclass(value, Exception)):
        signature = inspect.signature(value.fget if isinstance(value, property) else value)
        is_method = name.count(".") == 2 or name.startswith("Outcome.")
        assert documented_names(sections.get("Parameters", "")) == list(signature.parameters)[is_method:]
        assert ("Returns" in sections) == (signature.return_annotation is not None)


def needs_prefect(name):
    return "gmmf_flows" in inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.xdist_group("prefect")] if needs_prefect(name) else [])
        for name in sorted(PUBLIC, key=needs_prefect)
    ],
)
def test_the_example_runs(name, tmp_path, monkeypatch, request):
    text = inspect.getdoc(PUBLIC[name])
    if needs_prefect(name):
        request.getfixturevalue("prefect_api")
    monkeypatch.chdir(tmp_path)
    for example in ("manoeuvre", "threshold-study"):
        examples.copy(example, tmp_path)
    study = tmp_path / "threshold-study.toml"
    study.write_text(study.read_text().replace("trials = 400", "trials = 8"))
    if 'load_dataset("study.nc")' in text:
        run_study(study, "study.nc")
    report = []
    example = doctest.DocTestParser().get_doctest(text, {"gmmf": gmmf}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    runner.run(example, out=report.append)
    plt.close("all")
    assert runner.tries and not runner.failures, "".join(report)
