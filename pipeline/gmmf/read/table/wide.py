"""Wide tables, in which each column but the time and the inputs is a trajectory."""

from gmmf.errors import DataError
from gmmf.read.cells.cells import Cells, factorize_text
from gmmf.read.names import Request
from gmmf.read.table.input_table import InputTable


def named_columns_request(request: Request) -> Request:
    """Return the request for the columns that a table must have by name: in a wide one, only the inputs."""
    return request.without(request.observed) if request.data.wide else request


def trajectory_columns(table: InputTable, unused: list[str], request: Request, *, timed: bool) -> list[Cells]:
    """Return the columns of a wide table that are trajectories: all `unused` ones but blank ones.

    `timed` says that a time column was found. If none was, `[data] time` must say so.
    """
    if not timed and request.data.time is None:
        raise DataError(
            f"{table.origin}: no column is known for the time, so it might be read as a trajectory. "
            'Name it as [data] time, or set that to "" if there is none.'
        )
    columns = [cells for cells in map(table.cells, unused) if cells.name or any(factorize_text(cells)[1])]
    ids = [cells.name for cells in columns]
    if not ids or "" in ids or len(set(ids)) < len(ids):
        raise DataError(
            f"{table.origin}: under [data] wide, each column but the time is a trajectory. Give at least "
            f"one, and each a name of its own. They are {ids[:40]}."
        )
    return columns
