"""The paper's MPC on a forecast of one's own: the hours ahead will be like yesterday's."""

from dataclasses import replace

import numpy as np

from wattfare import CONTROLLERS, Moment, Site
from wattfare_services.api import replay


class LikeYesterday:
    """A forecaster that repeats the load of 24 hours earlier."""

    def predict(self, site: Site, moment: Moment) -> np.ndarray:
        """The site's power in kW, in each step of the forecast."""
        return moment.past_kw[-96:][: len(moment.planned_kw)]


controller = replace(CONTROLLERS["mpc-naive"], forecaster=LikeYesterday())
result = replay("sample", controller=controller, first_day="2023-09-04", last_day="2023-09-08")
score = result.summary()["forecast"]
print(f"error {score['rmse_kw']:.2f} kW, naive {score['naive_rmse_kw']:.2f} kW")
