"""Reads a model that `wattfare train` wrote."""

from pathlib import Path

from wattfare.errors import InputError, explained
from wattfare.forecasting.trained import TrainedModel
from wattfare.site.settings import Site
from wattfare_schemas.inbound import MAX_MODEL_PARTS, MODEL_PART_CHARS
from wattfare_services.io.tables.text import decode, read_bytes


def read_model(path: Path, site: Site, wanted: object) -> TrainedModel:
    """Read a model file, and check it against a site and the forecaster that is `wanted`."""
    text, _ = decode(read_bytes(path, MAX_MODEL_PARTS * MODEL_PART_CHARS), str(path))
    with explained(f"{path} is not a model from `wattfare train`: "):
        model = TrainedModel.model_validate_json(text, extra="forbid")
    if (kind := model.kind) != wanted:
        raise InputError(f"{path} is a {kind} model, so the controller must be mpc-{kind}")
    if not model.suits(site):
        problem = f"{path} has other history_steps or horizon_steps than the site"
        raise InputError(f"{problem}; train it again")
    return model
