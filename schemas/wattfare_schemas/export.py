"""The JSON Schema of every public event."""

import json

from pydantic.json_schema import JsonSchemaMode

from wattfare_schemas import topics
from wattfare_schemas.outbound import SetpointRemoved


def json_schemas() -> dict[str, str]:
    """Make the text of each file in `schemas/v1`, by its name."""
    files = {}
    for topic, models in {**topics.INBOUND, **topics.OUTBOUND}.items():
        for model in models:
            if model is SetpointRemoved:
                continue
            mode: JsonSchemaMode = "validation" if topic in topics.INBOUND else "serialization"
            schema = model.model_json_schema(by_alias=False, mode=mode)
            schema["$schema"] = "https://json-schema.org/draft/2020-12/schema"
            # Python callers may leave `type` out, but on the wire it tells events apart.
            schema["required"] = ["type", *schema["required"]]
            text = json.dumps(_portable(schema), indent=2) + "\n"
            files[f"{topics.type_of(model)}.json"] = text
    return files


def _portable(node: object) -> object:
    """Drop what differs between pydantic's releases: titles, and its patterns for decimals."""
    if isinstance(node, list):
        return [_portable(item) for item in node]
    if not isinstance(node, dict):
        return node
    return {
        key: _portable(value)
        for key, value in node.items()
        if not (key == "title" and isinstance(value, str))
        and not (key == "pattern" and value.startswith("^(?!"))
    }
