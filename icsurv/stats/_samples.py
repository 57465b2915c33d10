"""Subjects in groups, with their weights and clusters, as the tables and tests read them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from icsurv._inference.sandwich import Units, warn_of_few_clusters
from icsurv._support.parameters import check_option
from icsurv._targets.columns import as_weights, warn_of_fractions
from icsurv._targets.spells import stated_subjects, warn_of_unclustered_spells
from icsurv._targets.tables import as_frame, is_table, read_labels
from icsurv._typing import Bools, Floats, Ints, Target


@dataclass(frozen=True)
class Grouped:
    """The `rows` that count, and for each its `group`, which is a place among the `labels`.

    Sampling weights have a mean of 1.
    """

    rows: Ints
    weight: Floats
    group: Ints
    labels: pd.Index
    cluster: Ints | None
    is_sampled: bool

    @classmethod
    def read(
        cls,
        y: Target,
        groups: ArrayLike,
        sample_weight: ArrayLike | None,
        cluster: ArrayLike | None,
        weight_type: str,
        counted: Bools | bool = True,
    ) -> "Grouped":
        check_option("weight_type", weight_type, ("frequency", "sampling"))
        weight = as_weights(sample_weight, y)
        rows = np.flatnonzero(weight * counted)
        weight, is_sampled = weight[rows], weight_type == "sampling"
        if not is_sampled:
            warn_of_fractions(weight, "set weight_type='sampling'")
        units = None if cluster is None else read_combinations(cluster, "cluster", y, rows)
        if units is not None:
            if not units.any():
                raise ValueError("cluster has a single cluster. Give a finer grouping, or none.")
            warn_of_few_clusters(units, "cluster")
        warn_of_unclustered_spells(stated_subjects(y, rows), units)
        scaled = weight / weight.mean() if is_sampled else weight
        return cls(rows, scaled, *read_labels(groups, "groups", y, rows), units, is_sampled)

    @property
    def needs_sandwich(self) -> bool:
        return self.is_sampled or self.cluster is not None

    @property
    def copies(self) -> Floats:
        """The number of subjects that each row is."""
        return np.ones(len(self.rows)) if self.is_sampled else self.weight

    @property
    def units(self) -> Units:
        return Units(self.cluster, self.copies)

    def members(self) -> list[Ints]:
        """The places of each group's rows."""
        return [np.flatnonzero(self.group == code) for code in range(len(self.labels))]

    def take(self, places: Ints) -> "Grouped":
        cluster = self.cluster
        if cluster is not None:
            cluster = np.unique(cluster[places], return_inverse=True)[1]
        return replace(
            self,
            rows=self.rows[places],
            weight=self.weight[places],
            group=self.group[places],
            cluster=cluster,
        )


def read_combinations(labels: Any, name: str, y: Target, rows: Ints) -> Ints:
    """Number the labels in one column, or the combinations in those of a table."""
    labels = (
        pd.DataFrame(labels) if getattr(labels, "ndim", 1) == 2 and not is_table(labels) else labels
    )
    columns = [own for _, own in as_frame(labels).items()] if is_table(labels) else [labels]
    codes = np.column_stack([read_labels(own, name, y, rows)[0] for own in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()
