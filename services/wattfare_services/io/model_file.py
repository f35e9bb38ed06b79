"""Reads a model that `wattfare train` wrote."""

from pathlib import Path

from pydantic import ValidationError

from wattfare.errors import InputError, explain
from wattfare.forecasting.trained import TrainedModel
from wattfare.site.settings import Site
from wattfare_schemas.inbound import MAX_MODEL_PARTS, MODEL_PART_CHARS
from wattfare_services.io.tables.text import decode, read_bytes


def read_model(path: Path, site: Site, wanted: object) -> TrainedModel:
    """Read a model file, and check it against a site and the forecaster that is `wanted`."""
    text = decode(read_bytes(path, MAX_MODEL_PARTS * MODEL_PART_CHARS), str(path))
    try:
        model = TrainedModel.model_validate_json(text, extra="forbid")
    except ValidationError as error:
        raise InputError(f"{path} is not a model from `wattfare train`: {explain(error)}") from None
    if model.kind != wanted:
        raise InputError(
            f"{path} is a {model.kind} model, so the controller must be mpc-{model.kind}"
        )
    if not model.suits(site):
        raise InputError(
            f"{path} has other history_steps or horizon_steps than the site; train it again"
        )
    return model
