"""Grow LightGBM's trees on the likelihood, with the baseline refitted between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from icsurv._learners.cohort import Cohort, HeldOut, best_baselines
from icsurv._learners.folds import Split
from icsurv._learners.linear_start import add_linear_start
from icsurv._typing import Bools, Floats, Ints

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
    """`settings` are LightGBM's, and `factors` the places of the categorical features.

    Each predictor has a booster of its own, which grows one tree in each round.
    """

    cohort: Cohort
    features: Floats
    factors: list[int]
    settings: dict[str, Any]
    linear_start: bool

    def _data(self, rows: Any, **options: Any) -> Any:
        features = self.features[rows]
        return lightgbm().Dataset(
            features,
            np.zeros(len(features)),
            categorical_feature=self.factors,
            params=self.settings,
            **options,
        )

    def _boosters(self, data: Any) -> list[Any]:
        """One for each predictor. They share the binned data."""
        return [lightgbm().Booster(self.settings, data) for _ in range(self.cohort.n_predictors)]

    def stop_early(
        self, split: Split, most: int, patience: int, tol: float, verbose: bool
    ) -> tuple[Floats, Ints]:
        """The mean held-out score after 0, 1, 2... rounds, and each predictor's best number.

        A predictor stops once its own part of the score has stopped rising. Those of rare moves
        overfit long before the others are learned.
        """
        train, test = (self.cohort.take(rows) for rows in split)
        data = self._data(split[0])
        boosters, held = self._boosters(data), self._data(split[1], reference=data)
        for booster in boosters:
            booster.add_valid(held, "held out")
        limits, best = np.full(len(boosters), most), np.zeros(len(boosters), dtype=np.intp)
        scores, parts, before = [], [np.zeros(len(boosters))], None
        for k, increments in enumerate(self._rounds(boosters, train, split[0], limits)):
            predictor = np.array([_predictor(booster.eval_valid) for booster in boosters])
            now = test.score(train, increments, predictor)
            scores.append(now.total / test.weight.sum())
            if verbose:
                print(f"{k} trees: held-out score {scores[k]:.5f}")
            if before is not None:
                gains = _shares(before[0], now, predictor - before[1], limits >= k)
                parts.append(parts[-1] + gains / test.weight.sum())
                best[parts[k] > [parts[at][h] + tol for h, at in enumerate(best)]] = k
            limits[(k - best >= patience) & (limits > k)], before = k, (now, predictor)
        return np.array(scores), np.argmax(parts, axis=0)

    def grow(self, n_trees: Ints) -> tuple[list[Any], Floats, int]:
        """The boosters on all subjects, their predictors, and the rounds in which trees grew."""
        boosters = self._boosters(self._data(slice(None)))
        n_grown = sum(1 for _ in self._rounds(boosters, self.cohort, slice(None), n_trees)) - 1
        return boosters, _predictors(boosters), n_grown

    def _rounds(
        self, boosters: list[Any], cohort: Cohort, rows: Ints | slice, limits: Ints
    ) -> Iterator[Floats]:
        """Yield the best baselines for the trees so far, then add more, while any split gains.

        Each booster has a limit on its rounds, which the caller may lower on the way.
        """
        increments, data = cohort.start, boosters[0].train_set
        splittable = any(map(data.feature_num_bin, range(data.num_feature())))
        if self.linear_start and splittable:
            features = self.features[rows]
            increments = add_linear_start(boosters, cohort, features, self.factors, self.settings)
        planters = [_Planter(booster, self.settings) for booster in boosters]
        for k in count():
            point = best_baselines(cohort, _predictors(boosters), increments, _ROUND_TOL)
            increments = point.increments
            yield increments
            if not (splittable and (limits > k).any()):
                return
            derivatives = cohort.derivatives(point).astype(np.float32)
            grew = [planters[h].add(derivatives[:, h]) for h in np.flatnonzero(limits > k)]
            if not any(grew):
                return


def _shares(before: HeldOut, after: HeldOut, change: Floats, grew: Bools) -> Floats:
    """Each predictor's part in the rise of the score. They share that of the baselines equally."""
    gains = ((before.slopes + after.slopes) / 2 * change).sum(axis=1)
    return gains + (after.total - before.total - gains.sum()) * grew / grew.sum()


class _Planter:
    """Adds one tree after another to a booster."""

    def __init__(self, booster: Any, settings: dict[str, Any]) -> None:
        self._booster, self._settings, self._n_rounds, self._was_stump = booster, settings, 0, False
        # A round that drew only useless columns grows no tree, so draw until that is unlikely.
        share = max(settings["feature_fraction_bynode"], 1 / booster.num_feature())
        self._draws = range(1 if share == 1 else int(np.ceil(20 / share)))

    def add(self, derivatives: np.ndarray) -> bool:
        """Whether a tree grew."""
        booster, settings = self._booster, self._settings
        self._n_rounds += 1
        is_due = self._was_stump or self._n_rounds % _STUMP_EVERY == 0
        self._was_stump = is_due and _add_stump(booster, derivatives, settings)
        if self._was_stump or any(_add_tree(booster, derivatives) for _ in self._draws):
            return True
        self._was_stump = any(_add_stump(booster, derivatives, settings) for _ in self._draws)
        return self._was_stump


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


def _predictors(boosters: list[Any]) -> Floats:
    return np.array([_predictor(booster.eval_train) for booster in boosters])


def _predictor(evaluate: Callable[..., Any]) -> Floats:
    """LightGBM keeps the running sum of its trees, but shows it only to a metric."""
    seen = []

    def metric(predictor: Floats, _: Any) -> tuple[str, float, bool]:
        seen.append(predictor)
        return "none", 0.0, True

    evaluate(metric)
    return seen[0]
