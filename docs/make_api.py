"""Write docs/api.md from the signatures and docstrings of the public names: `make api`."""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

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
[Running at scale](running-at-scale.md#commands) has the commands.
"""
MEMBERS: dict[type, list[str]] = {
    gmmf.Model: ["states", "observations", "inputs", "parameters", "updated", "to_toml"],
    Fitted: [field.name for field in dataclasses.fields(Fitted)],
    Summary: ["output", "trajectories", "rows", "failed", "log_likelihood", "notes"],
    Outcome: ["output", "notes", "failed", "table"],
}
"""The public part of each class."""


class Entry(NamedTuple):
    name: str
    signature: str
    doc: str | None
    """None for a plain attribute, whose name may say enough."""
    members: tuple["Entry", ...] = ()


def sections() -> dict[str, list[Entry]]:
    public = {f"gmmf.{name}": getattr(gmmf, name) for name in gmmf.__all__}
    errors = {k: v for k, v in public.items() if isinstance(v, type) and issubclass(v, Exception)}
    methods = {f"Dataset.gmmf.{k}": v for k, v in vars(Accessor).items() if not k.startswith("_")}
    flows = {f"gmmf_flows.{name}": getattr(gmmf_flows, name).fn for name in gmmf_flows.__all__}
    return {
        "Models, tracks and estimates": [entry(k, v) for k, v in public.items() if k not in errors],
        "The accessor": [
            Entry("Dataset.gmmf", "", _doc(Accessor)),
            *(entry(name, method, bound=True) for name, method in methods.items()),
        ],
        "Flows": [entry(*each) for each in flows.items()],
        "What `fit` and the flows return": [
            entry(kind.__name__, kind) for kind in (Fitted, Summary, Outcome)
        ],
        "Errors and warnings": [entry(*each) for each in errors.items()],
    }


def entry(name: str, value: Any, *, bound: bool = False) -> Entry:
    if isinstance(value, property):
        return Entry(name, "", _doc(value))
    if not isinstance(value, type):
        return Entry(name, _signature(name, value, bound), _doc(value))
    if issubclass(value, Exception):
        return Entry(name, f"class {value.__name__}({value.__base__.__name__})", _doc(value))
    notes = dict(_attribute_docs(value))
    members = tuple(
        entry(member, getattr(value, member), bound=True)
        if isinstance(getattr(value, member, None), property) or callable(getattr(value, member, None))
        else Entry(member, "", notes.get(member))
        for member in MEMBERS[value]
    )
    made = "" if dataclasses.is_dataclass(value) else _signature(name, value.__init__, True)
    return Entry(name, made.removesuffix(" -> None"), _doc(value), members)


def _doc(value: Any) -> str:
    """Its own docstring: neither an inherited one, nor the one that a dataclass makes up."""
    return (ast.get_docstring(_source(value.fget if isinstance(value, property) else value))) or ""


def _source(value: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def _signature(name: str, function: Any, bound: bool) -> str:
    """As the source spells it, since evaluated annotations differ between versions of numpy and pandas."""
    tree = _source(function)
    if bound:
        (tree.args.posonlyargs or tree.args.args).pop(0)
    returns = f" -> {ast.unparse(tree.returns)}" if tree.returns else ""
    line = f"{name.rpartition('.')[2]}({ast.unparse(tree.args)}){returns}"
    # No-break spaces hold each parameter together while the line is wrapped.
    held = re.sub(r",\xa0(?=\*|\w+:)", ", ", line.replace("=", " = ").replace(" ", "\xa0"))
    return textwrap.fill(held, WIDTH, subsequent_indent="    ", break_on_hyphens=False).replace("\xa0", " ")


def _attribute_docs(kind: type) -> Iterator[tuple[str, str]]:
    """The strings that follow assignments, in the class or in its methods."""
    for scope in ast.walk(_source(kind)):
        for before, after in pairwise(
            scope.body if isinstance(scope, ast.ClassDef | ast.FunctionDef) else ()
        ):
            match before, after:
                case (
                    ast.AnnAssign(target=target) | ast.Assign(targets=[target, *_]),
                    ast.Expr(value=ast.Constant(value=str(text))),
                ):
                    yield ast.unparse(target).removeprefix("self."), inspect.cleandoc(text)


def page() -> str:
    parts = [OPENING.strip()]
    for title, entries in sections().items():
        parts.append(f"## {title}")
        for name, signature, doc, members in entries:
            parts += [f"### `{name}`", *[f"```py\n{signature}\n```"] * bool(signature), doc or ""]
            if rows := [_row(member) for member in members if member.doc]:
                parts.append("\n".join(["| member | is |", "| --- | --- |", *rows]))
            if others := [f"`{member.name}`" for member in members if not member.doc]:
                parts.append(f"It also has {', '.join(others)}.")
    return "\n\n".join(parts) + "\n"


def _row(member: Entry) -> str:
    cells = (f"`{member.signature or member.name}`", member.doc or "")
    return "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in cells) + " |"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
