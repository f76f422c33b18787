"""What one file settles holds for the others: in one run, in batches, on resuming, and in an inbox."""

import numpy as np
import pytest

import gmmf
from gmmf import DataError
from gmmf.read.sources import open_source
from gmmf.resume.inbox import Inbox
from tests.engine import runs
from tests.read.batches import is_streamed_alike
from tests.read.reading import model_of, read, write
from tests.resume.test_intake import look


@pytest.fixture(params=["run", "reversed", "resume", "parts", "inbox"])
def observed(request, tmp_path, monkeypatch):
    """Deliver some texts as files, and return each track's values."""
    monkeypatch.setattr("gmmf.resume.inbox.SETTLE_SECONDS", 0)
    (tmp_path / "in").mkdir()

    def deliver(*texts):
        model, output, way = model_of(), tmp_path / "out", request.param
        inbox, paths = Inbox(tmp_path / "in", tmp_path / "served", parts=False), []
        for i, text in enumerate(texts):
            paths.append(write(inbox.folder, text, f"{i}.csv"))
            if way == "inbox":
                for problem in look(inbox, model)[1]:
                    raise DataError(problem)
            elif way in ("resume", "parts"):
                runs.run(model, paths[-1], output, parts=way == "parts", resume=output if i else None)
        if way in ("run", "reversed"):
            paths = paths if way == "run" else paths[::-1]
            is_streamed_alike(paths, model)
            return {id_: [y for _, y in rows] for id_, rows in read(paths).items()}
        with gmmf.open_result(inbox.result if way == "inbox" else output) as result:
            rows = zip(result.trajectory.values.tolist(), result.observed.values[..., 0], strict=True)
            return {id_: values[~np.isnan(values)].tolist() for id_, values in rows}

    return deliver


@pytest.mark.parametrize(
    ("separator", "first", "second"),
    [
        (";", "1.190,5", "1.250"),
        ("\t", "990,5", "1.250"),
        (",", '"1,190.5"', '"1,250"'),
        (";", "1,190.5", "1,250"),
    ],
)
def test_a_thousands_mark_holds_across_files(observed, separator, first, second):
    cells = [first, "7", second]
    texts = [f"id|time|y\na|{i}|{cell}\n".replace("|", separator) for i, cell in enumerate(cells)]
    assert observed(*texts)["a"][1:] == [7, 1250]


def test_files_that_show_their_own_marks_keep_them(observed):
    texts = "id;t;y\na;1;1.190,5\n", "id,t,y\na,2,1.250\n", "id;t;y\na;3,5;1,5\n", "id;t;y\na;4.5;1.250\n"
    assert observed(*texts) == {"a": [1190.5, 1.25, 1.5, 1.25]}


def test_a_mark_that_small_numbers_show_leaves_the_thousands_in_doubt(observed):
    with pytest.raises(DataError, match=r"'1\.250' could have .* \[data\] decimal"):
        observed("id;t;y\na;1;1,5\n", "id;t;y\na;2;1.250\n")


def test_a_later_file_may_show_that_the_earlier_result_was_misread(tmp_path):
    output = tmp_path / "out.nc"
    runs.run(model_of(), write(tmp_path, "id;t;y\na;1;1.250\n"), output)
    with pytest.raises(DataError, match=r"earlier result took it .* \[data\] decimal"):
        runs.run(model_of(), write(tmp_path, "id;t;y\na;2;1.190,5\n"), output, resume=output)


def table(name, ids, start):
    return f"{name},time,y\n" + "".join(f"{id_},{start + i / 10},{start}\n" for i, id_ in enumerate(ids))


@pytest.mark.parametrize("name", ["id", "tag"])
@pytest.mark.parametrize("ids", [["101", "205", "330"], ["1", "2", "3"]])
def test_a_row_for_each_known_id_continues_its_track(observed, name, ids):
    others = [f"x{i}" for i in range(20)]
    tracks = observed(
        table(name, 2 * [*ids, *others], 0), table(name, ids, 10), table(name, ["new", "too"], 20)
    )
    assert tracks == dict.fromkeys(others, [0, 0]) | dict.fromkeys(ids, [0, 0, 10]) | {
        "new": [20],
        "too": [20],
    }


def test_a_row_key_stays_one(observed):
    tracks = observed(table("id", "aabb", 0), table("id", range(1, 6), 10), table("id", range(1, 6), 20))
    assert tracks == {"a": [0, 0], "b": [0, 0], "1": [10] * 5, "2": [20] * 5}


def test_a_file_of_one_row_follows_the_others(observed):
    assert observed("id,vehicle,t,y\n1,a,1,1\n2,a,2,2\n", "id,vehicle,t,y\n3,a,3,3\n") == {"a": [1, 2, 3]}


def test_a_label_is_no_id_in_a_file_where_it_is_constant(observed):
    rows = [f"{'C' if i % 7 == 3 and i < 30 else 'T'},{i},{i}\n" for i in range(40)]
    tracks = observed("tag,t,y\n" + "".join(rows[:30]), "tag,t,y\n" + "".join(rows[30:]))
    assert tracks == {"0": list(range(30)), "1": list(range(30, 40))}


def test_snapshots_at_several_times_have_ids(tmp_path):
    paths = [write(tmp_path, table("id", [101, 205, 330], day), f"{day}.csv") for day in (1, 2)]
    assert list(read(paths)) == ["101", "205", "330"] and is_streamed_alike(paths, model_of())


def test_a_clock_takes_a_date_that_changes_from_file_to_file(tmp_path):
    text = "id,logged_on,time,y\na,2024-01-0{0},10:00,{0}\na,2024-01-0{0},11:00,{0}\n"
    paths = [write(tmp_path, text.format(day), f"{day}.csv") for day in (1, 2)]
    assert open_source(paths, model_of()).read_all().columns["y"].tolist() == [1, 1, 2, 2]
    assert is_streamed_alike(paths, model_of())
