"""A script that prints the IR of the translations that it is given, with null bytes between them.

It needs only numba, so building a wheel can run it.
"""

import gc
import os
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType


def main() -> None:
    gc.disable()  # Nearly all that numba makes is kept, so searching it for garbage only costs time.
    os.environ["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"  # It colours a message for every statement.
    os.environ["GMMF_TRANSLATION"] = sys.argv[1]  # The rest must be as wide as this.
    # The package's own `__init__` would import every dependency.
    package = sys.modules["gmmf"] = ModuleType("gmmf")
    package.__path__ = [str(Path(__file__).parents[1])]
    from gmmf.kernels.catalogue import TRANSLATIONS
    from gmmf.kernels.compiler.translation import translate

    def code(kind: str) -> bytes:
        kernels, integrates, checks = TRANSLATIONS[kind]
        routines = {
            name: (getattr(import_module(f"gmmf.kernels.{module}"), name), arguments)
            for module, name, arguments in kernels
        }
        return translate(routines, integrates=integrates, checks=checks).encode()

    sys.stdout.buffer.write(b"\0".join(map(code, sys.argv[1:])))
    sys.stdout.flush()
    os._exit(0)  # Freeing all that numba made would take a tenth of the time.


if __name__ == "__main__":
    main()
