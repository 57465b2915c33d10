"""Grow LightGBM's trees on the likelihood, with the baseline refitted between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from icsurv._learners.cohort import Cohort
from icsurv._learners.folds import Split
from icsurv._likelihoods.interval import IntervalPoint
from icsurv._solvers.newton import maximise
from icsurv._typing import Floats

# The baseline only has to keep up with the trees. It is solved in full at the end.
_ROUND_TOL = 0.01


def lightgbm() -> Any:
    try:
        import lightgbm
    except ImportError as error:
        raise ImportError(
            "GradientBoostingIC needs LightGBM. Run: pip install 'icsurv[boosting]'"
        ) from error
    return lightgbm


@dataclass(frozen=True)
class Grower:
    """`settings` are LightGBM's, and `factors` the places of the categorical features."""

    cohort: Cohort
    features: Floats
    factors: list[int]
    settings: dict[str, Any]

    def _data(self, rows: Any, **options: Any) -> Any:
        features = self.features[rows]
        return lightgbm().Dataset(
            features,
            np.zeros(len(features)),
            categorical_feature=self.factors,
            params=self.settings,
            **options,
        )

    def held_out_scores(
        self, split: Split, most: int, patience: int, tol: float, verbose: bool
    ) -> Floats:
        """The mean score after 0, 1, 2... trees, until it has stopped rising."""
        train, test = (self.cohort.take(rows) for rows in split)
        data = self._data(split[0])
        booster = lightgbm().Booster(self.settings, data)
        booster.add_valid(self._data(split[1], reference=data), "held out")
        scores: list[float] = []
        best = 0
        for k, point in enumerate(islice(_rounds(booster, train), most + 1)):
            total = test.score(train.baseline(point.increments), _predictor(booster.eval_valid))
            scores.append(total / test.weight.sum())
            if verbose:
                print(f"{k} trees: held-out score {scores[k]:.5f}")
            best = k if scores[k] > scores[best] + tol else best
            if k - best >= patience:
                break
        return np.array(scores)

    def grow(self, n_trees: int) -> tuple[Any, Floats]:
        """The booster on all subjects, and their predictor."""
        booster = lightgbm().Booster(self.settings, self._data(slice(None)))
        for _ in islice(_rounds(booster, self.cohort), n_trees + 1):
            pass
        return booster, _predictor(booster.eval_train)


def _rounds(booster: Any, cohort: Cohort) -> Iterator[IntervalPoint]:
    """Yield the best baseline for the trees so far, then add one, while any split gains."""
    likelihood, increments = cohort.likelihood, cohort.start
    derivatives = np.empty((2, len(likelihood.order)), dtype=np.float32)
    splittable = any(map(booster.train_set.feature_num_bin, range(booster.num_feature())))
    while True:
        given = likelihood.given(_predictor(booster.eval_train).take(likelihood.order))
        point: Any = maximise(given, np.empty(0), increments, tol=_ROUND_TOL, max_iter=20).point
        yield point
        increments = point.increments
        derivatives[0, likelihood.order] = point.residual
        derivatives[1, likelihood.order] = point.row_curvature().clip(0)
        if not splittable or booster.update(fobj=lambda *_: derivatives):
            return


def _predictor(evaluate: Callable[..., Any]) -> Floats:
    """LightGBM keeps the running sum of its trees, but shows it only to a metric."""
    seen = []

    def metric(predictor: Floats, _: Any) -> tuple[str, float, bool]:
        seen.append(predictor)
        return "none", 0.0, True

    evaluate(metric)
    return seen[0]
