"""Rendering the HTML page of a run or a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2

from gmmf.result.definition import one_line

TEMPLATES = Path(__file__).with_name("templates")


def render(template: Path, content: dict[str, Any], attrs: Mapping[Any, Any], name: str) -> str:
    """Render a template that extends `page.html`, with all values escaped.

    `content` holds the template's variables, `attrs` the result's attributes, and `name` the result's file
    name.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, TEMPLATES]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(template.name).render(
        content,
        name=one_line(name),
        version=attrs.get("gmmf_version", ""),
        sources=attrs.get("gmmf_sources", ""),
        notes=str(attrs.get("gmmf_notes", "")).splitlines(),
    )
