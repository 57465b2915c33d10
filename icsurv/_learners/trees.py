"""Grow LightGBM's trees on the likelihood, with the baseline refitted between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np

from icsurv._learners.cohort import Cohort
from icsurv._learners.folds import Split
from icsurv._likelihoods.interval import IntervalPoint
from icsurv._solvers.newton import maximise
from icsurv._typing import Floats

# The baseline only has to keep up with the trees. It is solved in full at the end.
_ROUND_TOL = 0.01
_STUMP_EVERY = 5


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
        for k, point in enumerate(islice(_rounds(booster, train, self.settings), most + 1)):
            total = test.score(train.baseline(point.increments), _predictor(booster.eval_valid))
            scores.append(total / test.weight.sum())
            if verbose:
                print(f"{k} trees: held-out score {scores[k]:.5f}")
            best = k if scores[k] > scores[best] + tol else best
            if k - best >= patience:
                break
        return np.array(scores)

    def grow(self, n_trees: int) -> tuple[Any, Floats, int]:
        """The booster on all subjects, their predictor, and the number of trees that grew."""
        booster = lightgbm().Booster(self.settings, self._data(slice(None)))
        n_rounds = sum(1 for _ in islice(_rounds(booster, self.cohort, self.settings), n_trees + 1))
        return booster, _predictor(booster.eval_train), n_rounds - 1


def _rounds(booster: Any, cohort: Cohort, settings: dict[str, Any]) -> Iterator[IntervalPoint]:
    """Yield the best baseline for the trees so far, then add one, while any split gains."""
    likelihood, increments = cohort.likelihood, cohort.start
    derivatives = np.empty((2, len(likelihood.order)), dtype=np.float32)
    splittable = any(map(booster.train_set.feature_num_bin, range(booster.num_feature())))
    # A round that drew only useless columns grows no tree, so draw until that is no likely cause.
    share = max(settings["feature_fraction_bynode"], 1 / booster.num_feature())
    n_draws, stump = 1 if share == 1 else int(np.ceil(20 / share)), False
    for k in count(1):
        given = likelihood.given(_predictor(booster.eval_train).take(likelihood.order))
        point: Any = maximise(given, np.empty(0), increments, tol=_ROUND_TOL, max_iter=20).point
        yield point
        if not splittable:
            return
        increments = point.increments
        derivatives[0, likelihood.order] = point.residual
        derivatives[1, likelihood.order] = point.row_curvature().clip(0)
        stump = (stump or k % _STUMP_EVERY == 0) and _add_stump(booster, derivatives, settings)
        if not stump and not any(_add_tree(booster, derivatives) for _ in range(n_draws)):
            stump = any(_add_stump(booster, derivatives, settings) for _ in range(n_draws))
            if not stump:
                return


def _add_tree(booster: Any, derivatives: np.ndarray) -> bool:
    return not booster.update(fobj=lambda *_: derivatives)


def _add_stump(booster: Any, derivatives: np.ndarray, settings: dict[str, Any]) -> bool:
    """Add the best single split, if its leaves are large enough but LightGBM would not think so.

    It counts a leaf's rows by their share of the curvature, of which those at low risk have little.
    """
    loose = {"min_data_in_leaf": 1, "min_data_per_group": 1, "num_leaves": 2}
    booster.reset_parameter(loose)
    is_kept = _add_tree(booster, derivatives)
    if is_kept:
        (tree,) = booster.dump_model(1, booster.num_trees() - 1)["tree_info"]
        leaves = [tree["tree_structure"][f"{side}_child"] for side in ("left", "right")]
        rows, curvature = np.array([(own["leaf_count"], own["leaf_weight"]) for own in leaves]).T
        counted = rows.sum() * curvature.min() / curvature.sum()
        is_kept = counted < settings["min_data_in_leaf"] <= rows.min()
        if not is_kept:
            booster.rollback_one_iter()
    booster.reset_parameter({name: settings[name] for name in loose})
    return bool(is_kept)


def _predictor(evaluate: Callable[..., Any]) -> Floats:
    """LightGBM keeps the running sum of its trees, but shows it only to a metric."""
    seen = []

    def metric(predictor: Floats, _: Any) -> tuple[str, float, bool]:
        seen.append(predictor)
        return "none", 0.0, True

    evaluate(metric)
    return seen[0]
