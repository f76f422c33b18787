"""Write docs/api.md from the signatures and docstrings of the public names: `make api`."""

import ast
import dataclasses
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import gmmf
import gmmf_flows
from gmmf.accessor import Accessor
from gmmf.engine.jobs.run_summary import Summary
from gmmf.fitting.fitted import Fitted
from gmmf.study import Outcome

PAGE = Path(__file__).with_name("api.md")
WIDTH = 100
OPENING = """# API reference

`make api` writes this page from the code. These names keep working in later versions; others are private.
[Running at scale](running-at-scale.md#commands) has the commands. The examples assume `import gmmf`.
"""
MEMBERS = {gmmf.Model: ["parameters", "updated", "to_toml"], Outcome: ["table"]}
"""The public methods and properties of each class."""


def public_objects() -> dict[str, dict[str, Any]]:
    """Return every public function, class, method and property, by the page's section and by name."""
    public = {f"gmmf.{name}": getattr(gmmf, name) for name in gmmf.__all__}
    errors = {k: v for k, v in public.items() if isinstance(v, type) and issubclass(v, Exception)}
    methods = {f"Dataset.gmmf.{k}": v for k, v in vars(Accessor).items() if not k.startswith("_")}
    sections = {
        "Models, tracks and estimates": {k: v for k, v in public.items() if k not in errors},
        "The accessor": {"Dataset.gmmf": Accessor, **methods},
        "Flows": {f"gmmf_flows.{name}": getattr(gmmf_flows, name).fn for name in gmmf_flows.__all__},
        "What `fit` and the flows return": {kind.__name__: kind for kind in (Fitted, Summary, Outcome)},
        "Errors and warnings": errors,
    }
    return {title: _with_members(objects) for title, objects in sections.items()}


def _with_members(objects: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, value in objects.items():
        found[name] = value
        found |= {f"{name}.{member}": getattr(value, member) for member in MEMBERS.get(value, ())}
    return found


def docstring_sections(value: Any) -> dict[str, str]:
    """Split a numpydoc docstring by its headings. The text before the first has the heading ""."""
    opening, *rest = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.MULTILINE)
    return {"": opening.strip(), **dict(zip(rest[::2], map(str.strip, rest[1::2]), strict=True))}


def _signature(name: str, value: Any) -> str:
    """Spell a signature as the source does, since evaluated annotations differ between versions of numpy."""
    if isinstance(value, property) or dataclasses.is_dataclass(value) or value is Accessor:
        return ""
    if isinstance(value, type) and issubclass(value, Exception):
        return f"class {value.__name__}({value.__base__.__name__})"
    function = value.__init__ if isinstance(value, type) else value
    tree: Any = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    if name.startswith("Dataset.") or "." in function.__qualname__:
        (tree.args.posonlyargs or tree.args.args).pop(0)
    returns = f" -> {ast.unparse(tree.returns)}" if function is value else ""
    line = f"{name.rpartition('.')[2]}({ast.unparse(tree.args)}){returns}"
    # No-break spaces hold each parameter together while the line is wrapped.
    held = re.sub(r",\xa0(?=\*|\w+:)", ", ", line.replace("=", " = ").replace(" ", "\xa0"))
    return textwrap.fill(held, WIDTH, subsequent_indent="    ", break_on_hyphens=False).replace("\xa0", " ")


def _as_markdown(heading: str, text: str) -> str:
    if not heading:
        return text
    if heading == "Examples":
        return re.sub(r"^>>>.*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE)
    items = re.findall(r"^(\S.*)((?:\n .*)*)", text, re.MULTILINE)
    lines = [f"- `{term}`: {' '.join(meaning.split())}" for term, meaning in items]
    return "\n".join([f"**{heading}**", "", *lines])


def page() -> str:
    parts = [OPENING.strip()]
    for title, objects in public_objects().items():
        parts.append(f"## {title}")
        for name, value in objects.items():
            parts.append(f"### `{name}`")
            signature = _signature(name, value)
            if signature:
                parts.append(f"```py\n{signature}\n```")
            parts += [_as_markdown(*section) for section in docstring_sections(value).items()]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
