"""The types of fields and records that more than one subject uses."""

from typing import Annotated, Any

from msgspec import Meta

Amount = Annotated[
    Any,
    Meta(
        description="An exact decimal of at most 6 places, up to 1000000000.",
        examples=["2.5"],
        extra_json_schema={"type": ["string", "number"], "pattern": r"^[-+]?[0-9]*\.?[0-9]*([eE][-+]?[0-9]+)?$"},
    ),
]
