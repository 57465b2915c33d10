"""Limits for an estimate that converges at the rate n^(1/3), from subsamples of the subjects."""

from collections.abc import Callable
from typing import Any

import numpy as np
from joblib import delayed

from icsurv._inference.refits import pool_subjects
from icsurv._inference.workers import Workers
from icsurv._typing import Floats, Ints

# Block sizes are n to these powers. Any of them gives valid limits as n grows.
_POWERS = (0.5, 0.6, 0.7, 0.8)
_BATCH = 25
_TRIALS, _SUBSAMPLES = 300, 1000


def subsampling_limits(
    estimate: Callable[[Floats], Floats],
    rows: Floats,
    weight: Floats,
    level: float,
    seed: int,
    workers: Workers,
) -> Floats:
    """Lower and upper limits for `estimate`, a function of the subjects' whole-number weights.

    Each quantity gets the block size whose limits cover best in bootstrap samples, as in Sen and
    Banerjee (2007). One subsample per bootstrap sample and size, pooled, stands in for a full set.
    """
    sampler = _Sampler(estimate, rows, weight)
    n, centre = weight.sum(), estimate(weight)
    sizes = np.maximum(np.round(n ** np.array(_POWERS)), 2).astype(int)
    seeds = np.random.SeedSequence(seed)

    def batches(job: Callable[..., Floats], count: int, argument: Ints | int) -> Floats:
        jobs = (delayed(job)(argument, own) for own in seeds.spawn(count // _BATCH))
        return np.concatenate(workers.run(f"batches of {job.__name__}", jobs))

    with workers:
        trials = batches(sampler.trials, _TRIALS, sizes)
        error = np.cbrt(n) * np.abs(trials[:, :1] - centre)
        roots = np.cbrt(sizes)[:, None] * np.abs(trials[:, 1:] - trials[:, :1])
        coverage = (error <= np.quantile(roots, level, axis=0)).mean(axis=0)
        chosen = sizes[np.abs(coverage - level).argmin(axis=0)]
        reach = np.empty(len(centre))
        for size in np.unique(chosen):
            roots = np.cbrt(size) * np.abs(batches(sampler.subsamples, _SUBSAMPLES, size) - centre)
            reach[chosen == size] = np.quantile(roots, level, axis=0)[chosen == size] / np.cbrt(n)
    return np.array([centre - reach, centre + reach])


class _Sampler:
    def __init__(self, estimate: Callable[[Floats], Floats], rows: Floats, weight: Floats) -> None:
        self._estimate, self._n_rows = estimate, len(rows)
        self._first, pooled = pool_subjects(rows, weight)
        self._copies = pooled.astype(np.int64)
        # Drawing by count is the faster way, but it lists every subject.
        self._method: Any = "count" if pooled.sum() < 1e6 else "marginals"

    def _at(self, copies: Ints) -> Floats:
        weight = np.zeros(self._n_rows)
        weight[self._first] = copies
        return self._estimate(weight)

    def trials(self, sizes: Ints, seed: np.random.SeedSequence) -> Floats:
        """Estimates from some bootstrap samples, each followed by one subsample of each size."""
        rng, n, found = np.random.default_rng(seed), self._copies.sum(), []
        for sample in rng.multinomial(n, self._copies / n, size=_BATCH):
            parts = [
                rng.multivariate_hypergeometric(sample, size, method=self._method) for size in sizes
            ]
            found.append([self._at(copies) for copies in (sample, *parts)])
        return np.array(found)

    def subsamples(self, size: int, seed: np.random.SeedSequence) -> Floats:
        draws = np.random.default_rng(seed).multivariate_hypergeometric(
            self._copies, size, _BATCH, self._method
        )
        return np.array([self._at(copies) for copies in draws])
