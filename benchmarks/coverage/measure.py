"""Draw a study's samples, and put its questions to each."""

import warnings
import zlib
from dataclasses import dataclass, field, replace

import numpy as np
from sklearn.base import clone

from benchmarks.coverage.questions import ASKED
from benchmarks.truths.answers import PValues
from benchmarks.truths.cell import make_cell
from benchmarks.truths.models import MODELS
from oracles.verdicts import is_ours


@dataclass(frozen=True)
class Study:
    """One model in one design, with samples that no other study shares.

    Attributes
    ----------
    way : how its limits are computed, by which the report groups the studies.
    asks : the names of its questions.
    options : parameters of the estimator, beyond those that the model and the design set.
    expects : the codes of warnings that the design calls for. The answers count all the same.
    warns_instead : whether a warning stands for a right answer, so that only silent misses count.
    has_errors : whether the limits come from a standard error, which can then be judged too.
    is_cautious : whether its tests are meant to reject less often than their level.
    """

    way: str
    design: str
    model: str
    n: int
    replicates: int
    asks: tuple[str, ...]
    options: dict = field(default_factory=dict)
    expects: tuple[str, ...] = ()
    warns_instead: bool = False
    has_errors: bool = True
    is_cautious: bool = False

    @property
    def name(self):
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        return f"{self.design} | {self.model}{options} | n = {self.n}"

    def jobs(self, seed, block=25):
        """The arguments of `measure`, which hold all that a result depends on."""
        given = (self.design, self.model, self.n, list(self.asks), self.options, seed)
        starts = range(0, self.replicates, block)
        return [(*given, first, min(first + block, self.replicates)) for first in starts]


def measure(design, model, n, asks, options, seed, first, stop):
    """For each replicate: the codes of its warnings, and each question's numbers or None."""
    stream, chosen = zlib.crc32(repr([design, model, n, asks, options]).encode()), MODELS[model]
    if options:
        chosen = replace(chosen, estimator=clone(chosen.estimator).set_params(**options))
    found = []
    for replicate in range(first, stop):
        with warnings.catch_warnings(record=True, action="always") as caught:
            warnings.simplefilter("error", RuntimeWarning)
            cell = make_cell(design, chosen, n, (seed << 64) + (stream << 32) + replicate)
            answers = {name: _ask(name, cell) for name in asks}
        codes = {getattr(warning.message, "code", str(warning.message)) for warning in caught}
        found.append({"codes": sorted(codes), "answers": answers})
    return found


def _ask(name, cell):
    """One row for each number: a p-value, or else an estimate, its limits and the truth."""
    try:
        answers = list(ASKED[name](cell))
    except (ValueError, TypeError) as error:
        if not is_ours(error):
            raise
        return None
    rows = []
    for answer in answers:
        if isinstance(answer, PValues):
            rows += answer.estimate[:, None].tolist()
        elif answer.limits is not None:
            columns = np.broadcast_arrays(answer.estimate, *answer.limits, answer.truth)
            rows += np.column_stack(columns).tolist()
    return rows
