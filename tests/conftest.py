import gc
import os
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# glibc would give each large array's pages back, and a virtual machine is slow to supply new ones.
os.environ.setdefault("MALLOC_MMAP_MAX_", "0")
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(10**9))
# Many small tests would add up to enough work to tune each shape. The fixture `engine` runs the other codes.
os.environ.setdefault("GMMF_KERNELS", "general")

# Prefect settles its home as it is imported, and the user's own must stay as it is.
_HOME = tempfile.TemporaryDirectory(prefix="gmmf-prefect-")
os.environ["PREFECT_HOME"] = _HOME.name
for _name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE", "PREFECT_PROFILES_PATH"):
    os.environ.pop(_name, None)
if "PYTEST_XDIST_WORKER" in os.environ:
    os.nice(5)  # Below the translation of the kernels, for which nearly all tests wait.
_prefect = ExitStack()
_FIRST = ("test_flows.py", "read", "test_compiler.py", "test_notebooks.py")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """The kernels are translated while the workers start and collect."""
    from tests import translate

    translate.begin()


def pytest_collection_modifyitems(items):
    """Reading needs no kernel, so it fills the wait for them. Long tests follow, lest they run on alone."""
    items.sort(key=lambda item: [name not in item.path.parts[-2:] for name in _FIRST])


def pytest_runtest_teardown(nextitem):
    """Prefect's server is busy even with nothing to do, so it ends with its last user."""
    if "prefect_api" not in getattr(nextitem, "fixturenames", ()):
        _prefect.close()


def pytest_collection_finish():
    """All that has been imported stays, so it need not be searched for garbage, nor the rest so often."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and its models, which lies beside the checkout when it is there at all."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return folder


@pytest.fixture
def prefect_api(tmp_path_factory):
    """The address of a real server on loopback, which flows here and in subprocesses use.

    Mark its users `xdist_group("prefect")`, so that it starts once.
    """
    from gmmf_flows.server import scheduling_server

    if "PREFECT_API_URL" not in os.environ:
        log = tmp_path_factory.mktemp("prefect") / "server.log"
        address = _prefect.enter_context(scheduling_server(log, port=0))
        _prefect.enter_context(pytest.MonkeyPatch.context()).setenv("PREFECT_API_URL", address)
    return os.environ["PREFECT_API_URL"]


@pytest.fixture
def cluster(tmp_path):
    """Two worker processes, forked from one that has imported dask and nothing of ours.

    Mark its users `xdist_group("cluster")`, so that dask is imported once.
    """
    import dask
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path / "dask")}
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as started,
    ):
        yield started


@pytest.fixture
def small_memory(monkeypatch):
    """So that what is refused as too large does not depend on the machine."""
    monkeypatch.setattr("gmmf.engine.arrays.memory.limit", lambda: 2 * 10**9)
