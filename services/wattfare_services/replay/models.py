"""The trained forecast that a controller needs."""

from collections.abc import Callable

from wattfare.clock import floor_step
from wattfare.controllers import Controller
from wattfare.trained import KINDS, TrainedModel
from wattfare_services.forecaster.training import train
from wattfare_services.replay.scenario import Scenario, stay_of


def train_if_needed(
    scenario: Scenario, controller: Controller, note: Callable[[str], None]
) -> TrainedModel | None:
    """On the sessions before the first one that is played."""
    for kind in KINDS:
        if controller.forecaster == kind:
            note(f"Training the {kind} forecast on earlier sessions.")
            stays = [stay_of(visit) for visit in scenario.history]
            return train(scenario.site, stays, floor_step(scenario.visits[0].arrival_s), kind)
    return None
