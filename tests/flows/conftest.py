import os
import tempfile

import pytest

# Prefect settles its home as it is imported, and the user's own must stay as it is.
_HOME = tempfile.TemporaryDirectory(prefix="gmmf-prefect-")
os.environ["PREFECT_HOME"] = _HOME.name
for _name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE", "PREFECT_PROFILES_PATH"):
    os.environ.pop(_name, None)


@pytest.fixture(scope="session")
def prefect_api(tmp_path_factory):
    """The address of a real server on loopback, which flows here and in subprocesses use.

    Mark its users `xdist_group("prefect")`, so that it starts once.
    """
    from gmmf_flows.server import scheduling_server

    log = tmp_path_factory.mktemp("prefect") / "server.log"
    with pytest.MonkeyPatch.context() as patch, scheduling_server(log, port=0) as address:
        patch.setenv("PREFECT_API_URL", address)
        yield address
