"""Make every translation of the kernels that the cache lacks. Together they take far less than one by one."""

from concurrent.futures import ThreadPoolExecutor

from gmmf.kernels import cache, ir_files, loader
from gmmf.kernels.catalogue import TRANSLATIONS


def begin():
    """Return at once. Each file is locked meanwhile, so a test that needs it waits."""
    paths = {kind: loader._cache_folder() / ir_files.file_name(kind) for kind in TRANSLATIONS}
    missing = [kind for kind, path in paths.items() if not path.exists()]
    pool = ThreadPoolExecutor(1 + len(missing))
    made = pool.submit(ir_files.translate, *missing)
    for kind in missing:
        pool.submit(cache.read_or_make, paths[kind], lambda kind=kind: made.result()[kind])
