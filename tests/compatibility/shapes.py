"""The fields of each stored format. Run this module to record those of a new version."""

from pydantic import TypeAdapter

import wattfare_schemas
from tests.support import ROOT
from wattfare import CONTROLLERS
from wattfare.forecasting.trained import TrainedModel
from wattfare_schemas.journal import JOURNAL_VERSION, Record
from wattfare_services.runtime.journal.snapshot import CHECKPOINT_VERSION, PartitionState
from wattfare_services.runtime.migrations import databases
from wattfare_services.runtime.services import handlers
from wattfare_services.runtime.sqlite.database import expected_columns

FOLDER = ROOT / "tests/fixtures/shapes"
# These may gain optional fields with no new version. The manual's examples hold their fields.
PUBLIC = {"Site", "Tariff", "SetpointRemoved", *wattfare_schemas.__all__}


def fields(node, definitions, path):
    """Each value's path and type, from a JSON Schema. The names of classes play no part."""
    if (name := node.get("$ref", "").rpartition("/")[2]) in PUBLIC:
        yield f"{path}: public"
        return
    node = definitions[name] if name else node
    inner = [(f"{path}.{key}", each) for key, each in node.get("properties", {}).items()]
    inner += [(f"{path}[{at}]", each) for at, each in enumerate(node.get("prefixItems", ()))]
    inner += [(f"{path}[]", node.get(key)) for key in ("items", "additionalProperties")]
    inner += [(path, each) for each in (*node.get("anyOf", ()), *node.get("oneOf", ()))]
    inner = [(key, each) for key, each in inner if isinstance(each, dict)]
    for key, each in inner:
        yield from fields(each, definitions, key)
    if not inner:
        yield f"{path}: {node.get('enum') or node.get('const') or node.get('type')}"


def shape(kind, name):
    schema = TypeAdapter(kind).json_schema()
    return set(fields(schema, schema["$defs"], name))


def todays_shapes():
    """The text of each format's file, by its name and version."""
    checkpoint = set()
    for name, handler in handlers(CONTROLLERS).items():
        for line in shape(PartitionState[handler.state_type], ""):
            checkpoint.add(f"{name} {line}" if ".service_state" in line else line)
    shapes = {
        f"checkpoint-{CHECKPOINT_VERSION}": {x for x in checkpoint if ".closing" not in x},
        f"journal-{JOURNAL_VERSION}": shape(Record, "record"),
        f"model-{TrainedModel.model_fields['version'].default}": shape(TrainedModel, "model"),
    }
    for name, scripts in databases.MIGRATIONS.items():
        shapes[f"{name}.db-{len(scripts)}"] = expected_columns(name)
    return {f"{name}.txt": "\n".join(sorted(lines)) + "\n" for name, lines in shapes.items()}


if __name__ == "__main__":
    for name, text in todays_shapes().items():
        if not (FOLDER / name).exists():
            (FOLDER / name).write_text(text)
