"""Two-arm trials of progression and death, in days."""

import numpy as np
from scipy.integrate import quad

from icsurv import IllnessDeathSurv

HORIZON, RATIO = 540, 0.65
# The mean number of days until a patient in each arm stops coming for scans.
DROPOUT = {"None": (1e9, 1e9), "In both arms": (500, 500), "In the control arm": (300, 1e9)}
MEANS = np.array(
    [quad(lambda t, r=r: np.exp(-r * (t / 230) ** 1.3), 0, HORIZON)[0] for r in (1, RATIO)]
)


def bracket(visits, time):
    left = np.where(visits < time[:, None], visits, 0).max(axis=1)
    return left, np.where(visits >= time[:, None], visits, np.inf).min(axis=1)


def trial(rng, dropout, ratio=RATIO, n=600):
    """Scans are eight-weekly, and deaths are followed for 700 days whether or not they go on."""
    arm, ill = np.arange(n) % 2, rng.random(n) < 0.85
    time = 230 * (rng.exponential(size=n) / ratio**arm) ** (1 / 1.3)
    death = time + ill * rng.exponential(300, n)
    last = np.minimum(death, rng.exponential(np.take(DROPOUT[dropout], arm)))
    visits = 56.0 * np.arange(1, 13) + rng.integers(-3, 4, (n, 12))
    left, right = bracket(np.where(visits < last[:, None], visits, np.nan), time)
    return arm, IllnessDeathSurv.from_arrays(left, right, death.clip(0, 700), death < 700)
