"""Trains the forecast that a replay's controller needs."""

from collections.abc import Callable

from wattfare.clock import floor_step
from wattfare.control.controllers import Controller
from wattfare.forecasting.trained import KINDS, TrainedModel
from wattfare_services.forecaster.training import train
from wattfare_services.simulation.replay.scenario import Scenario, to_stay


def train_if_needed(
    scenario: Scenario, controller: Controller, note: Callable[[str], None]
) -> TrainedModel | None:
    """Train the controller's model, if it has one, on the sessions before those that are played."""
    for kind in KINDS:
        if controller.forecaster == kind:
            note(f"Training the {kind} forecast on earlier sessions.")
            stays = [to_stay(visit) for visit in scenario.history]
            return train(scenario.site, stays, floor_step(scenario.visits[0].arrival_s), kind)
    return None
