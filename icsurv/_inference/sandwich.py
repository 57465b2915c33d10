"""The variance of the scores over independent units, corrected for their leverage."""

from dataclasses import dataclass

import numpy as np

from icsurv._likelihoods.scores import Scores, pooling
from icsurv._support.alerts import warn
from icsurv._targets.columns import listing
from icsurv._typing import Floats, Ints

# A unit that alone decides a coefficient has no score to restore.
_MOST_LEVERAGE = 0.75
_FEW_CLUSTERS = 20


@dataclass(frozen=True)
class Leverage:
    """How far each row pulls the fit: its share of the information, on θ and on the baseline.

    The outer products of the rows of `roots` add up to about the identity, and `share` to 1. A
    unit's score is divided by one minus its leverage, raised to the `power`.
    """

    roots: Floats
    share: Floats
    power: float

    @classmethod
    def from_scores(cls, efficient: Floats, weight: Floats) -> "Leverage":
        """Take each row's squared score for its information.

        That overstates the leverage of the rows with large scores, which are those that count, so
        half the power of the jackknife is enough.
        """
        roots = efficient / np.sqrt(weight)[:, None]
        return cls(roots @ inverse_root(roots.T @ roots), weight / weight.sum(), 0.5)


@dataclass(frozen=True)
class Units:
    """What is independent: clusters, or else the `copies` subjects that each row stands for."""

    cluster: Ints | None
    copies: Floats

    def pool(self, values: Floats) -> Floats:
        """Rows whose outer products add up as those of the units' totals do."""
        if self.cluster is None:
            return values / np.sqrt(self.copies)[:, None]
        return pooling(self.cluster, self.cluster.max() + 1) @ values

    def pool_scores(self, scores: Scores, factor: Floats) -> Scores:
        """The same for whole scores, each times its factor."""
        if self.cluster is None:
            return scores.pooled(np.arange(len(factor)), len(factor), factor / np.sqrt(self.copies))
        return scores.pooled(self.cluster, self.cluster.max() + 1, factor)

    def correction(self, leverage: Leverage, whitened: Floats) -> Floats:
        """The factor on each row's score. `whitened` is its score for θ, on the scale of the roots.

        A fit bends towards a unit with much leverage, and so shrinks its score. This undoes that,
        as a jackknife would.
        """
        roots = leverage.roots
        if self.cluster is None:
            pull = (np.einsum("ij,ij->i", roots, roots) + leverage.share) / self.copies
        else:
            # One step of the power method, from the direction in which the cluster moves θ.
            along = np.einsum("ij,ij->i", roots, self.pool(whitened)[self.cluster])
            size = np.bincount(self.cluster, along**2)
            pull = (self.pool(roots * along[:, None]) ** 2).sum(axis=1) / np.where(size, size, 1)
            pull = (pull + np.bincount(self.cluster, leverage.share))[self.cluster]
        return self.widening * (1 - np.minimum(pull, _MOST_LEVERAGE)) ** -leverage.power

    def variance(self, scores: Floats) -> Floats:
        """Of the total of some scores, which have one row per subject."""
        pooled = self.pool(scores)
        return pooled.T @ pooled

    def corrected_variance(self, scores: Floats, weight: Floats) -> Floats:
        """The same for the scores of fitted parameters, which need the `correction`."""
        leverage = Leverage.from_scores(scores, weight)
        factor = self.correction(leverage, leverage.roots * np.sqrt(weight)[:, None])
        return self.variance(scores * factor[:, None])

    @property
    def widening(self) -> float:
        """The standard deviation of Student's t, since few clusters estimate a variance poorly."""
        if self.cluster is None:
            return 1.0
        return float(np.sqrt(t_variance(self.cluster.max())))


def t_variance(df: Floats | float) -> Floats:
    """That of Student's t, on at least 3 degrees of freedom so that it is finite."""
    return 1 + 2 / (np.maximum(df, 3) - 2)


def inverse_root(matrix: Floats) -> Floats:
    """Of a symmetric matrix, leaving out the directions in which it is 0."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-14 * values.max(initial=0)
    return (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T


def warn_of_few_clusters(cluster: Ints, name: str) -> None:
    if cluster.max() + 1 < _FEW_CLUSTERS:
        warn(
            "few_clusters",
            f"{name} has only {cluster.max() + 1} clusters. With fewer than {_FEW_CLUSTERS}, "
            "standard errors are themselves uncertain and intervals cover too little. If the "
            "clusters are sites, consider strata instead.",
        )


def warn_of_lone_clusters(cluster: Ints, Z: Floats, names: list[str]) -> None:
    """A sandwich learns an effect's error from the spread between clusters, and one has none."""
    if cluster.max() + 1 < _FEW_CLUSTERS or Z.shape != (len(cluster), len(names)):
        return
    spread = pooling(cluster, cluster.max() + 1) @ (Z - np.median(Z, axis=0)) ** 2
    if (is_lone := np.count_nonzero(spread, axis=0) == 1).any():
        lone = listing(np.array(names)[is_lone].tolist())
        warn(
            "few_clusters",
            f"Only one cluster differs from the rest in {lone}, so the limits of that effect are "
            "far too narrow. Leave the term out, or merge the level with another.",
        )
