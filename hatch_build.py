"""Put the kernels' IR in the wheel, so that no user waits for numba to translate them."""

import sys
import sysconfig
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class TranslateKernels(BuildHookInterface):
    """The hook that hatch runs before it builds a wheel."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Make every translation of the kernels, add its file to the wheel, and set the wheel's tag."""
        if version == "editable":  # Its sources will change.
            return
        # The IR serves any Python, but only this operating system and kind of processor.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(tag=f"py3-none-{platform}", pure_python=False)
        # The package's own `__init__` would import every dependency.
        package = sys.modules["gmmf"] = ModuleType("gmmf")
        package.__path__ = [str(Path(self.root, "pipeline", "gmmf"))]
        from gmmf.kernels import cache, catalogue, ir_files

        self._folder = tempfile.TemporaryDirectory()
        for name, content in ir_files.translate(*catalogue.TRANSLATIONS).items():
            path = Path(self._folder.name, ir_files.file_name(name))
            cache.write(path, content)
            build_data["force_include"][str(path)] = f"gmmf/kernels/{path.name}"
