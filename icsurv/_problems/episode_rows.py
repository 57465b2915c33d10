"""Rows of intervals on a baseline, cut wherever their subjects' covariates change."""

from dataclasses import dataclass

import numpy as np

from icsurv._baselines.episodes import Episodes
from icsurv._baselines.generators import Generators
from icsurv._baselines.layout import Layout, lay_out
from icsurv._likelihoods.general_interval import GeneralIntervalLikelihood
from icsurv._typing import Bools, Floats, Ints, Target


@dataclass(frozen=True)
class CutRows:
    """The `layout`, `share` and `Z` of the parts, and the `row` that each is a part of."""

    layout: Layout
    share: Floats
    Z: Floats
    row: Ints

    @classmethod
    def cut(
        cls,
        episodes: Episodes,
        y: Target,
        subject: Ints,
        weight: Floats,
        generators: Generators,
        knots: Floats | None,
        finite: bool,
    ) -> "CutRows":
        """`generators` has one entry per subject, and `weight` one per row."""
        parts, row, episode = episodes.split(y, subject)
        own = generators.take(subject[row])
        layout = lay_out(
            parts, weight[row], own, knots, parts["left"] == parts["right"], finite, row
        )
        return cls(layout, own.share, episodes.Z[episode], row)

    @property
    def event(self) -> Bools:
        """Whether each row's event bears on the finite cells."""
        return np.bincount(self.row, self.layout.event) > 0

    def likelihood(
        self, weight: Floats, density: Bools, penalty: Floats, r: float = 0.0
    ) -> GeneralIntervalLikelihood:
        return GeneralIntervalLikelihood.build(
            self.layout, self.share, self.Z, weight, density[self.row], penalty, r, self.row
        )
