"""The example models and tracks that ship with gmmf."""

import re
from pathlib import Path

from gmmf.errors import GmmfError
from gmmf.model.expression import suggest_name
from gmmf.result.atomic import replacing
from gmmf.urls import refuse_url


def folder() -> Path:
    """Return the examples' folder, which is inside the package in a wheel and otherwise in the checkout."""
    package = Path(__file__).resolve().parent
    shipped = package / "example_files"
    return shipped if shipped.is_dir() else package.parents[1] / "data" / "examples"


def descriptions() -> dict[str, str]:
    """Return each example's description, which is its first comment, by name."""
    found = {}
    for path in sorted(folder().glob("*.toml"), key=lambda path: path.stem):
        comment = re.search(r"^#(.*)", path.read_text("utf-8"), re.MULTILINE)
        found[path.stem] = comment[1].strip() if comment else ""
    return found


def copy(name: str, destination: Path) -> list[Path]:
    """Copy an example with its tracks and the files that it names, and return the copies' paths.

    It refuses to replace a file that has other content.
    """
    refuse_url(destination)
    name = name.removesuffix(".toml")
    if name not in (known := descriptions()):
        raise GmmfError(
            f"There is no example {name!r}. {suggest_name(name, known)} `gmmf examples` lists them."
        )
    text = (folder() / f"{name}.toml").read_text("utf-8")
    files = [path for path in sorted(folder().iterdir()) if path.stem == name or f'"{path.name}"' in text]
    for path in files:
        there = destination / path.name
        if there.is_file() and there.read_bytes() != path.read_bytes():
            raise GmmfError(f"{there} is there already, with other content. Move it, or give another folder.")
    for path in files:
        with replacing(destination / path.name) as temporary:
            temporary.write_bytes(path.read_bytes())
    return [destination / path.name for path in files]
