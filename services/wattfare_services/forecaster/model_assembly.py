"""Puts a trained model together from the events that carry it."""

from dataclasses import dataclass, field

from pydantic import ValidationError

from wattfare.errors import explain
from wattfare.forecasting.trained import TrainedModel
from wattfare.site.settings import Site
from wattfare_schemas.inbound import ModelPart


@dataclass(slots=True)
class ModelAssembly:
    """The trained model in use, and the pieces of one that is on its way.

    The old model stays in use until a new one is whole and valid. `problem` says why a new one was
    refused, until an alert has reported it.
    """

    model: TrainedModel | None = None
    coming_id: str = ""
    pieces: dict[int, str] = field(default_factory=dict)
    problem: str | None = None

    def receive(self, part: ModelPart, site: Site) -> None:
        """Take one piece, and put the model to use if that was its last."""
        if part.model_id != self.coming_id:
            self.coming_id = part.model_id
            self.pieces = {}
        self.pieces[part.index] = part.text
        if all(index in self.pieces for index in range(part.count)):
            text = "".join(self.pieces[index] for index in range(part.count))
            self.pieces = {}
            try:
                model = TrainedModel.model_validate_json(text)
            except ValidationError as error:
                self.problem = f"model {part.model_id} is not valid: {explain(error)}"
                return
            if model.suits(site):
                self.model = model
            else:
                self.problem = f"model {part.model_id} has other steps than the site's forecast"

    def get(self, kind: str, site: Site) -> TrainedModel | None:
        """The model, if it is of that kind and suits the site."""
        model = self.model
        return model if model is not None and model.kind == kind and model.suits(site) else None
