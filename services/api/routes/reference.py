"""The OpenAPI document and its readable page."""

import re
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader
from markupsafe import Markup, escape
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from services.api.error_codes import MEANINGS
from services.api.schemas import Json
from services.http.web import json_response

_POLICY = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:"}


def reference_routes(document: Json) -> list[Route]:
    templates = Environment(loader=PackageLoader("services.api"), autoescape=True, trim_blocks=True, lstrip_blocks=True)
    templates.filters.update(prose=_prose, type=_type, anchor=_anchor)

    async def as_json(_request: Request) -> Response:
        return json_response(document)

    @cache
    def page() -> str:
        subjects: dict[str, list[tuple[str, str, Json]]] = {}
        for path, methods in document["paths"].items():
            for method, operation in methods.items():
                subjects.setdefault(operation["tags"][0], []).append((method.upper(), path, operation))
        return templates.get_template("reference.html").render(document, subjects=subjects, meanings=MEANINGS)

    async def as_page(_request: Request) -> Response:
        return HTMLResponse(page(), headers=_POLICY)

    return [Route("/openapi.json", as_json), Route("/docs", as_page)]


def _anchor(subject: str) -> str:
    return f"on-{subject.lower().replace(' ', '-')}"


def _prose(text: str) -> Markup:
    return Markup(re.sub("`(.+?)`", r"<code>\1</code>", str(escape(text))))


def _type(schema: dict[str, Any]) -> Markup:
    """A schema in a few words, with a link where it is an object."""
    match schema:
        case {"$ref": reference}:
            return Markup('<a href="#{0}">{0}</a>').format(reference.rpartition("/")[2])
        case {"anyOf": options}:
            return Markup(" or ").join(map(_type, options))
        case {"enum": values}:
            return Markup(" | ").join(values)
        case {"type": "array", "items": items}:
            return "list of " + _type(items)
        case {"type": list(names)}:
            return Markup(" or ").join(names)
        case {"type": "string", "format": name}:
            return escape(name)
        case {"type": name, "minimum": least, "maximum": most} if most < 10**9:
            return escape(f"{name}, {least} to {most}")
    return escape(schema.get("type", "any"))
