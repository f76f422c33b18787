import pytest

from gmmf import DataError
from gmmf.read.partitions import PartitionedSource, in_memory_partition
from gmmf.read.sources import Feed, open_source
from gmmf.resume.joining import merge_delivery, read_delivery
from tests.read.reading import listed, model_of, noted, write


def extended(tmp_path, old, new, may_have_grown=False):
    earlier = open_source(write(tmp_path, old), model_of())
    delivery = read_delivery(write(tmp_path, new), model_of(), Feed())._replace(may_have_grown=may_have_grown)
    return PartitionedSource(
        [in_memory_partition(merge_delivery(earlier.read_all(), delivery))], delivery.reading.notes
    )


def test_new_rows_join_the_earlier_ones(tmp_path):
    old = "track,t,y\na,1,1\na,3,\nb,1,5\n"
    source = extended(tmp_path, old, "track,t,y\nc,1,9\na,4,4\na,3,\na,2,2\na,1,7\n")
    assert listed(source) == {"a": [(1, 1), (1, 7), (2, 2), (3, None), (4, 4)], "b": [(1, 5)], "c": [(1, 9)]}
    assert source.ids.tolist() == ["a", "b", "c"]
    for note in ("again: 1.", "New rows: 4.", "New trajectories: 1.", "earlier ones: 2.", "beside it: 1."):
        assert noted(source, note)


def test_each_earlier_row_accounts_for_one_new_row(tmp_path):
    source = extended(tmp_path, "t,y,sensor\n1,5,a\n", "t,y,sensor\n1,5,a\n1,5,b\n")
    assert listed(source) == {"data": [(1, 5), (1, 5)]}


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [("123", "45", "12345"), ("123", "1234", "1234"), ("123", "3", "1233"), ("1234567", "34567", "1234567")],
)
def test_rows_without_times_follow_on_unless_they_repeat_the_track(tmp_path, old, new, expected):
    source = extended(tmp_path, "\n".join("y" + old), "\n".join("y" + new))
    assert listed(source) == {"data": [(t, int(y)) for t, y in enumerate(expected, 1)]}


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [("1234567", "345678", "12345678"), ("1234000000", "0000005678", "12340000000000005678")],
)
def test_a_file_without_times_has_grown_only_if_varied_rows_show_it(tmp_path, old, new, expected):
    source = extended(tmp_path, "\n".join("y" + old), "\n".join("y" + new), may_have_grown=True)
    assert listed(source) == {"data": [(t, int(y)) for t, y in enumerate(expected, 1)]}


@pytest.mark.parametrize("new", ["t,y\n2024-01-01,1\n", "y\n2\n"])
def test_another_kind_of_time_is_refused(tmp_path, new):
    with pytest.raises(DataError, match="same kind of time"):
        extended(tmp_path, "t,y\n5,1\n", new)
