"""Put the kernels' IR in the wheel, so that no user waits for numba to translate them."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Translate(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":  # Its sources will change.
            return
        # The IR serves any Python, but only this operating system and kind of processor.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(tag=f"py3-none-{platform}", pure_python=False)
        # Importing these as modules would import the package, and so every dependency.
        kernels = Path(self.root, "pipeline", "gmmf", "kernels")
        ir_files, cache = (runpy.run_path(str(kernels / name)) for name in ("ir_files.py", "cache.py"))
        self._folder = tempfile.TemporaryDirectory()
        for kind, content in ir_files["translate"](*ir_files["SHIPPED"]).items():
            path = Path(self._folder.name, ir_files["file_name"](kind))
            cache["write"](path, content)
            build_data["force_include"][str(path)] = f"gmmf/kernels/{path.name}"
