"""Any target of times as one event."""

from dataclasses import dataclass

import numpy as np

from icsurv._support.parameters import check_option
from icsurv._targets.illness_death import (
    ENDPOINTS,
    as_illness_death_target,
    endpoint_target,
    enters_ill,
    needs_states,
)
from icsurv._targets.interval import as_interval_target
from icsurv._targets.times import fields_of
from icsurv._typing import Bools, Target


@dataclass(frozen=True)
class Endpoint:
    """One event of a target: its `intervals`, and the rows that are `at_risk` of it.

    `states` is the illness-death target, if the event needs its likelihood.
    """

    intervals: Target
    at_risk: Bools
    states: Target | None = None

    @classmethod
    def read(cls, y: Target, endpoint: str) -> "Endpoint":
        check_option("endpoint", endpoint, ENDPOINTS)
        if "death" not in fields_of(y):
            if endpoint == "overall":
                raise ValueError("endpoint is only for IllnessDeathSurv targets. Leave it out.")
            y = as_interval_target(y)
            return cls(y, np.ones(len(y), dtype=bool))
        y = as_illness_death_target(y)
        if endpoint == "overall":
            return cls(endpoint_target(y, endpoint), np.ones(len(y), dtype=bool))
        return cls(endpoint_target(y, endpoint), ~enters_ill(y), y if needs_states(y) else None)
