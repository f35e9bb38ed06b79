"""A trained model, put together from the events that carry it."""

from dataclasses import dataclass, field

from pydantic import ValidationError

from wattfare.errors import explain
from wattfare.site import Site
from wattfare.trained import TrainedModel
from wattfare_schemas.inbound import ModelPart


@dataclass(slots=True)
class Delivery:
    """The model before stays in use until a new one is whole and sound. `problem` awaits
    an alert.
    """

    model: TrainedModel | None = None
    coming_id: str = ""
    pieces: dict[int, str] = field(default_factory=dict)
    problem: str | None = None

    def receive(self, part: ModelPart, site: Site) -> None:
        if part.model_id != self.coming_id:
            self.coming_id, self.pieces = part.model_id, {}
        self.pieces[part.index] = part.text
        if all(index in self.pieces for index in range(part.count)):
            text, self.pieces = "".join(self.pieces[index] for index in range(part.count)), {}
            try:
                model = TrainedModel.model_validate_json(text)
            except ValidationError as error:
                self.problem = f"model {part.model_id} is not valid: {explain(error)}"
                return
            if model.suits(site):
                self.model = model
            else:
                self.problem = f"model {part.model_id} has other steps than the site's forecast"

    def of(self, kind: str, site: Site) -> TrainedModel | None:
        model = self.model
        return model if model is not None and model.kind == kind and model.suits(site) else None
