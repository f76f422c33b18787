"""A script that prints the IR of the translations named on its command line, with null bytes between them.

They must all have the same number of lanes. It needs only numba, so building a wheel can run it.
"""

import gc
import os
import sys
from importlib import import_module
from pathlib import Path
from types import ModuleType


def main() -> None:
    """Translate the kernels, write their IR to standard output, and end the process."""
    gc.disable()  # Nearly all that numba makes is kept, so searching it for garbage only costs time.
    os.environ["NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING"] = "1"  # It colours a message for every statement.
    # The package's own `__init__` would import every dependency.
    package = sys.modules["gmmf"] = ModuleType("gmmf")
    package.__path__ = [str(Path(__file__).parents[1])]
    from gmmf.kernels.catalogue import TRANSLATIONS, Translation

    translations = [TRANSLATIONS[name] for name in sys.argv[1:]]
    # `compiler.sizes` reads this as it is imported, which the catalogue does not do.
    os.environ["GMMF_WIDE_LANES"] = "1" if translations[0].wide else ""
    from gmmf.kernels.compiler.translation import translate

    def make_ir(translation: Translation) -> bytes:
        """Import the kernels of one translation, and return their IR."""
        routines = {
            name: (getattr(import_module(f"gmmf.kernels.{module}"), name), arguments)
            for module, name, arguments in translation.kernels
        }
        return translate(routines, integrates=translation.integrates, checks=translation.checks).encode()

    sys.stdout.buffer.write(b"\0".join(map(make_ir, translations)))
    sys.stdout.flush()
    os._exit(0)  # Freeing all that numba made would take a tenth of the time.


if __name__ == "__main__":
    main()
