"""Write the made-up light curves and the covariance into the current folder."""

import numpy as np
import pandas as pd

rng = np.random.default_rng(1)
day = np.sort(rng.uniform(0, 30, 24)).round(2)
band = np.resize(["blue", "red"], len(day))
error = rng.uniform(0.03, 0.06, len(day)).round(3)
# The calibration drifts over a few days, which correlates neighbouring points.
covariance = np.diag(error**2) + 0.02**2 * np.exp(-np.abs(day[:, None] - day) / 3)
mean = 15.2 + 0.06 * day - 0.0008 * day**2 - 0.4 * (band == "red")
magnitude = mean + np.linalg.cholesky(covariance) @ rng.normal(size=len(day))
cloudy = np.isin(np.arange(len(day)), [5, 16])

table = {
    "day": day,
    "band": band,
    "magnitude": (magnitude + 0.7 * cloudy).round(3),
    "error": np.sqrt(np.diag(covariance)).round(3),
    "quality": np.where(cloudy, "cloudy", "good"),
}
pd.DataFrame(table).to_csv("data.csv", index=False)
np.savetxt("covariance.txt", covariance, fmt="%.3e")

# A second telescope, with one band, independent errors and a zero point that is slightly off.
day = np.arange(3.0, 30, 3)
magnitude = 15.25 + 0.06 * day - 0.0008 * day**2 + rng.normal(0, 0.04, len(day))
south = {"day": day, "magnitude": magnitude.round(3), "error": 0.04}
pd.DataFrame(south).to_csv("south.csv", index=False)
