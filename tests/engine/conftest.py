"""The fixture `engine`, which runs a test under each choice of kernel and code."""

import logging
import re
from typing import NamedTuple

import pytest

from gmmf.engine.filtering import dispatch
from gmmf.kernels import loader


class Logged(NamedTuple):
    kernel: str
    reason: str
    code: str
    code_reason: str


@pytest.fixture
def choices(caplog, monkeypatch):
    """A function that returns the choices which the test has logged.

    The test starts as a new process would on a machine with no tuned code, and with GMMF_KERNELS unset.
    """
    is_compiled = loader.is_compiled
    monkeypatch.setattr(loader, "is_compiled", lambda *key: key[-1] != "tuned" and is_compiled(*key))
    monkeypatch.delenv("GMMF_KERNELS", raising=False)
    dispatch._usage.cache_clear()
    caplog.set_level(logging.DEBUG, "gmmf.engine.filtering.dispatch")
    form = re.compile(r"Kernel (\w+), because (.+)\. Code (\w+), because (.+)\.")
    yield lambda: [
        Logged(*form.fullmatch(record.getMessage()).groups())
        for record in caplog.get_records("call")
        if record.name == dispatch.logger.name
    ]
    dispatch._usage.cache_clear()


@pytest.fixture(params=["default", "batched", "tuned", "checked"])
def engine(request, choices, monkeypatch):
    """Run the test as a user would, with lanes wherever a kernel has them, and on each other code.

    A test's few tracks would otherwise go one at a time, on general code. Whether the Kalman kernels run
    depends on the test's model. Afterwards the log must show that the choice was made.
    """
    code = {"default": "general", "batched": "general"}.get(request.param, request.param)
    if request.param != "default":
        monkeypatch.setenv("GMMF_KERNELS", code)
    if request.param == "batched":
        monkeypatch.setattr(dispatch, "MIN_BUSY_LANES", 0)
        monkeypatch.setattr(dispatch, "MIN_SHARING_TRACKS", 2)
    yield request.param
    made = choices()
    assert {choice.code for choice in made} == {code}
    assert all(("GMMF_KERNELS" in choice.code_reason) == (request.param != "default") for choice in made)
    if request.param == "default":
        assert "filter_mixtures" not in {choice.kernel for choice in made}
    if request.param == "batched":
        assert all(
            choice.reason.startswith("the model") for choice in made if choice.kernel == "filter_tracks"
        )
