"""Whether counts predict death, and the evidence on both parts of a fit with deaths."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from icsurv._checks.evidence import Departure, Direction, Evidence, totals
from icsurv._checks.of_curves import curve_evidence
from icsurv._inference.sandwich import Units
from icsurv._predictions.curves import Curves
from icsurv._predictions.frailty import Marginal
from icsurv._support.alerts import warn
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Floats

# The two-sided p-value of a plain link, and the deaths that it must rest on.
_PLAIN, _FEWEST_DEATHS = 1e-3, 10


def link_scores(counts: Curves, deaths: Curves, panel: Panel, weight: Floats) -> Floats:
    """Each subject's score for a hazard of death that changes with its excess of events so far.

    The excess at a visit acts until the next, so it is known before the time to which it applies.
    """
    subject, is_last = panel.subject, np.diff(panel.subject, append=-1) != 0
    following = np.where(is_last, panel.end[subject], np.roll(panel.time, -1))
    ends = np.column_stack([panel.start[subject], panel.time, following])
    mean, hazard = (np.diff(own.take(subject).at(ends)) for own in (counts, deaths))
    # A death with a count of its own belongs to the visit before that.
    is_fatal = panel.died[subject] & (following == panel.end[subject]) & (following > panel.time)
    excess, exposure = np.log1p(panel.total) - np.log1p(mean[:, 0]), weight[subject] * hazard[:, 1]
    centred = excess - exposure @ excess / max(exposure.sum(), 1e-300)
    return totals(subject, centred * (is_fatal - hazard[:, 1]), len(panel))


def warn_of_link(scores: Floats, weight: Floats, units: Units, n_deaths: float) -> None:
    total, variance = weight @ scores, units.variance((weight * scores)[:, None])[0, 0]
    if n_deaths >= _FEWEST_DEATHS and total**2 > ndtri(_PLAIN / 2) ** 2 * variance:
        warn(
            "counts_predict_death",
            f"Subjects with more events die {'sooner' if total > 0 else 'later'}. Without a "
            "frailty, the rates and their ratios are those among survivors, not those if nobody "
            "died, and a treatment that changes survival can seem to change the rate of events. "
            "Set frailty='gamma'.",
        )


@dataclass(frozen=True)
class _KnownLaw(Marginal):
    """The counts tell the frailty's law, so the deaths' curves cannot bend by it."""

    def gradients(self, times: Floats) -> Floats:
        return super().gradients(times)[..., :-1]


def joint_evidence(
    of_counts: Evidence,
    seen: Floats,
    deaths: Marginal,
    panel: Panel,
    weight: Floats,
    knots: Floats,
    link: Floats | None,
) -> Evidence:
    """The terms of the counts, and then those of death as a second transition.

    `seen` multiplies the mean count of each visit, and `link` holds any `link_scores`.
    """
    curves = _KnownLaw(deaths.inner, deaths.law)
    of_deaths = curve_evidence(curves, panel.lifetimes(), weight, knots, repeats=False)
    mean, (dying,) = of_counts.variance * seen, of_deaths.stretches
    others = []
    if link is not None:
        slope = np.append(np.zeros(len(mean)), link)
        others = [Departure("heterogeneity", [Direction("counts and death", slope, dying.events)])]
    return replace(
        of_counts,
        subject=np.append(of_counts.subject, of_deaths.subject),
        residual=np.append(panel.new - mean, of_deaths.residual),
        variance=np.append(mean, of_deaths.variance),
        fitted=block_diag(of_counts.fitted, of_deaths.fitted),
        stretches=[*of_counts.stretches, replace(dying, term=dying.term + len(mean))],
        others=others,
    )
