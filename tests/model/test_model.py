"""The model file: what it accepts, and what it says of the rest."""

import copy
import pickle
import tomllib
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gmmf
from gmmf.model import from_toml
from tests.models import EXAMPLES, example, plain, random_fields, run

LEVEL = (EXAMPLES / "level.toml").read_text()
seeded = settings(derandomize=True, deadline=None, max_examples=400, database=None)

FAULTS = [
    ({"reductoin": {}}, r"reductoin: this key is unknown\. Did you mean 'reduction'"),
    ({"process": {"ofset": 1}}, r"process\[0\]\.ofset: .*'offset'"),
    ({"reduction": {"filtered": {"treshold": 1}}}, r"reduction\.filtered\.treshold: .*'threshold'"),
    ({"parameters": {"q": {"value": 1, "fitt": True}}}, r"parameters\.q\.fitt: .*'fit'"),
    ({"data": {"lookup": {"u": {"values": {}, "defualt": 1}}}}, "'default'"),
    ({"parameters": {"q": {"value": 1, "min": 2}}}, "outside min = 2"),
    ({"parameters": {"q": "1"}}, "without quotes"),
    ({"parameters": {"dt": 1}}, "already names the time step"),
    ({"parameters": {"rate": 1}, "process": {"cov": "rat*dt"}}, r"process\[0\]\.cov = 'rat\*dt': .*'rate'"),
    ({"states": ["a", "a"]}, "given twice"),
    ({"process": {"matrix": [[1, 0, 0], [0, 1, 0]]}}, "2 rows of 2 entries"),
    ({"process": {"matrix": [[1, "x0"], [0, 1]]}}, r"matrix\[0\]\[1\] = 'x0': .*only function"),
    ({"process": {"cov": "first(y0)"}}, "prior only"),
    ({"process": {"cov": "sinn(t)"}}, "'sin'"),
    ({"process": {"cov": "2 t"}}, r"write \* for every product"),
    ({"process": {"cov": "atan2(t)"}}, "Give it 2"),
    ({"process": {"cov": [[1, 2], [2, 1]]}}, "not positive semidefinite"),
    ({"process": {"cov": [[1, 0.5], [0, 1]]}}, "not symmetric"),
    ({"process": {"cov": [1, -1]}}, r"cov\[1\] = '-1': .*negative"),
    ({"process": {"cov": [1, 2, 3]}}, "one for each state"),
    ({"process": {"cov": float("nan")}}, "finite"),
    ({"process": {"drift": 0}}, "Give drift or derivative with diffusion"),
    ({"process": [{"weight": 0.5}, {"weight": 0.4}]}, "sum to 0.9"),
    ({"process": [{"weight": 1.5}, {}]}, "must not be negative"),
    ({"process": [{"name": "a"}, {"name": "a"}]}, "one name"),
    ({"prior": {"mean": "dt"}}, "no dt"),
    ({"prior": {"mean": "y0"}}, r"first\(y0\)"),
    ({"measurement": {"function": "x0", "offset": 1}}, "Add it to the function"),
    (
        {"process": [{}, {}], "switching": {"process": [[1, 0], [0.5, 0.4]]}},
        r"switching\.process\[1\].*sum to 0.9",
    ),
    ({"process": [{}] * 9, "switching": {"process": np.eye(9)}}, "Raise it to 9"),
    ({"angles": {"z": 360}}, "no such name"),
    ({"reduction": {"min_components": 9}}, "above max_components"),
    ({"nonlinear": {"split": 0}}, "adaptive"),
    ({"nonlinear": {"linearisation": "ukf"}}, "sigma-point"),
    # Past the limits, the refusal comes before any work.
    ({"process": {"cov": "9**9**9"}}, "it comes to inf"),
    ({"process": {"cov": "9" * 1500}}, "it comes to inf"),
    ({"process": {"cov": "1+" * 5000 + "1"}}, "longer than 2000"),
    ({"process": {"cov": "-" * 500 + "1"}}, "nested more than 100"),
    ({"process": {"cov": "(" * 900 + "1" + ")" * 900}}, "cannot be read"),
    ({"reduction": {"max_components": 10**6}}, "4096"),
    ({"reduction": {"max_components": 4096}, "process": [{}] * 5}, "past the limit of 16384"),
    ({"states": [f"s{i}" for i in range(33)]}, "at most 32"),
    ({"process": [{}] * 65}, "it has 65 entries. Give at most 64"),
    ({"parameters": {f"p{i}": 1 for i in range(1025)}}, "it has 1025 entries. Give at most 1024"),
]


@pytest.mark.parametrize(("fields", "words"), FAULTS, ids=[words for _, words in FAULTS])
def test_faults_name_the_key_and_the_cure(fields, words):
    with pytest.raises(gmmf.ModelError, match=words):
        plain(2, **fields)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (LEVEL.replace("jump_rate = 0.02", "jump_rate = 2").encode(), r"process\[0\]\.weight"),
        (b"states = [x]", "not valid TOML.*line 1"),
        (b"", "observations: it is missing"),
        (b"observations = ['y']\n[[measurement]]\nmatrix = 1\ncov = 1", "states: it is missing"),
        ("# ok\n# é".encode("cp1252"), "line 2 is not UTF-8"),
        (b"\x89HDF\r\n", "NetCDF"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
        (None, "No such file"),
    ],
    ids=range(8),
)
def test_faults_name_the_file(tmp_path, content, words):
    if content is not None:
        (tmp_path / "m.toml").write_bytes(content)
    with pytest.raises(gmmf.ModelError, match=rf"m\.toml: .*{words}"):
        gmmf.load_model(tmp_path / "m.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    (tmp_path / "m.toml").write_bytes(("# Größe\n" + LEVEL).replace("\n", newline).encode(encoding))
    assert gmmf.load_model(tmp_path / "m.toml") == example("level")


def test_a_model_of_arrays_survives_toml_and_pickling():
    fields = random_fields(np.random.default_rng(0), 3, 2, switching=True)
    model = gmmf.Model(**fields, units={"x0": 'a "b"\n\\'}, parameters={"a b": np.float32(2)})
    assert from_toml(model.to_toml()) == model == pickle.loads(pickle.dumps(model))


def test_updated_changes_a_copy():
    model = example("level")
    other = model.updated({"noise": 2, "jump": 1, "reduction.filtered.threshold": 0.1})
    assert (other.parameters["noise"], other.parameters["jump"], model.parameters["noise"]) == (2, 1, 1)
    assert other.spec.parameters["noise"].fit
    assert (
        other.spec.reduction.for_stage("filtered").threshold
        == 0.1
        != other.spec.reduction.for_stage("predicted").threshold
    )
    with pytest.raises(gmmf.ModelError, match="'noise'"):
        model.updated({"nois": 2})


def test_the_forms_of_a_covariance_agree():
    forms = [
        {"cov": 4},
        {"cov": [4, "2*2"]},
        {"cov": 4 * np.eye(2)},
        {"sqrt_cov": -2},
        {"sqrt_cov": [[0, 2], [2, 0]]},
    ]
    for form in forms:
        np.testing.assert_array_equal(run(plain(2, prior=form), [0]).predicted_cov[0], 4 * np.eye(2))


WORDS = "t dt x0 y0 q pi 1 0 9 .5 1e308 1j where first sqrt max not and lambda if is in ** // <= == :="
WORDS = [*WORDS.split(), *"é²\0\n'+-*/%^(),.<>=[]{}&|~@#\\_ "]
# Words at random seldom parse, so some expressions are grown by the grammar.
grammatical = st.recursive(
    st.sampled_from(["t", "q", "pi", "1", "9", ".5"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["{} + {}", "({}) * {}", "{} ^ {}", "max({}, {})", "{} < {}", "{} or {}", "{} & {}"]),
        inner,
        inner,
    ),
    max_leaves=5,
)
expressions = st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text(max_size=10) | grammatical
anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.just(10**400) | st.floats() | st.dates() | expressions,
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["value", "cov", "x", ""]), inner)
    ),
    max_leaves=6,
)


def fuzz(build, **strategies):
    """A model that is accepted must be storable; anything else must be our own error, with a message.

    Both must happen, or a reader that refused everything would pass.
    """
    outcomes = Counter()

    @seeded
    @given(st.fixed_dictionaries(strategies))
    def attempt(drawn):
        try:
            model = build(**drawn)
        except gmmf.ModelError as error:
            assert len(str(error)) > 10
            outcomes["refused"] += 1
        else:
            assert from_toml(model.to_toml()) == model
            outcomes["accepted"] += 1

    attempt()
    assert min(outcomes["accepted"], outcomes["refused"]) >= 10, outcomes


def test_any_expression():
    def build(text, family):
        key = "function" if family == "measurement" else "cov"
        return plain(parameters={"q": 1}, **{family: {key: text}})

    fuzz(build, text=expressions, family=st.sampled_from(["prior", "process", "measurement"]))


def places(value, path=()):
    for key, item in (
        value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    ):
        yield (*path, key)
        yield from places(item, (*path, key))


FULL = tomllib.loads(LEVEL) | {
    "inputs": ["u"],
    "angles": {"y": 360},
    "units": {"y": "m"},
    "switching": {"process": [[0.5, 0.5], [0.1, 0.9]]},
    "nonlinear": {"split": 3, "tolerance": 1},
    "output": {"every": 1},
    "data": {"columns": {"y": "Y"}, "lookup": {"u": {"values": {"a": 1}}}},
}


def test_any_value_under_any_key():
    def build(place, value):
        fields = table = copy.deepcopy(FULL)
        for key in place[:-1]:
            table = table[key]
        table[place[-1]] = value
        return gmmf.Model(**fields)

    fuzz(build, place=st.sampled_from(list(places(FULL))), value=anything)


def test_any_damage_to_the_text():
    def build(start, length, text):
        return from_toml(LEVEL[:start] + text + LEVEL[start + length :])

    fuzz(build, start=st.integers(0, len(LEVEL)), length=st.integers(0, 30), text=expressions)
