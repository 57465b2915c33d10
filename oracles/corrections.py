"""Switch off small-sample corrections, to compare with plain information and with peers."""

from unittest.mock import patch

import numpy as np

from icsurv._problems.variance import Variance

# Each is a decorator, or a context.
as_if_many_clusters = patch.object(Variance, "between_clusters", None)
as_if_zero_rates_were_known = patch.object(
    Variance, "zero_rates", property(lambda self: np.zeros(len(self.fit.point.increments), bool))
)
