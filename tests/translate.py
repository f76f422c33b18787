"""Make every translation of the kernels that the cache lacks. Together they take far less than one by one."""

from gmmf.kernels import cache, loader, translated
from gmmf.kernels.catalogue import TRANSLATIONS

if __name__ == "__main__":
    paths = {kind: loader._folder() / translated.name(kind) for kind in TRANSLATIONS}
    missing = [kind for kind, path in paths.items() if not path.exists()]
    for kind, content in translated.translate(*missing).items():
        cache.read_or_make(paths[kind], lambda content=content: content)
