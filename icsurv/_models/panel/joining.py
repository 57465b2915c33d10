"""Add the deaths of a target to the problem of its counts."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from icsurv._design.regression import Design
from icsurv._design.whitening import Whitening
from icsurv._models.panel.deaths import PARTS
from icsurv._models.panel.joint_problem import JointProblem
from icsurv._models.panel.problem import PanelProblem
from icsurv._problems.frailty import warn_of_selection
from icsurv._problems.pieces import Pieces
from icsurv._support.alerts import recording
from icsurv._targets.panel_rows import Panel
from icsurv._typing import Floats

POWER = "the frailty's power"


def check_deaths(panel: Panel, pseudo: bool, pieces: Pieces) -> None:
    if not panel.died.any():
        raise ValueError(
            "y records deaths, but nobody died, so there is no hazard of death to fit. Check that "
            "column, or build y without death and without the rows that have no count."
        )
    if pseudo:
        raise ValueError(
            "method='pseudo' does not take counts with deaths. Use method='likelihood'."
        )
    if pieces.bias_correction:
        raise ValueError("bias_correction does not take counts with deaths. Leave it out.")


def for_both_parts(whitening: Whitening, has_frailty: bool) -> Whitening:
    """Every term once more, for death. The σ of a frailty must still be added."""
    if whitening.is_by_rows:
        raise ValueError(
            "Counts with deaths need more rows than columns. Use fewer columns, or a lasso."
        )
    both = replace(
        whitening,
        spread=np.tile(whitening.spread, 2),
        basis=np.kron(np.eye(2), whitening.basis),
        names=[*whitening.names, *(f"{name} on death" for name in whitening.names)],
    )
    return both.with_extras([POWER] * has_frailty)


def join_deaths(counts: PanelProblem, design: Design, pieces: Pieces, kind: str) -> JointProblem:
    """`counts` has the penalties of both parts, and any frailty. `kind` is that of its baseline."""
    panel, weight, smoother = counts.panel, counts.weight, counts.smoother
    if kind == "step":  # a jump at every death would be slow under a frailty, and gain nothing
        kind, pieces = "sieve", replace(pieces, knots=None)
    with recording(withhold=True):  # the counts have warned of any idle parameter
        knots, of_deaths = pieces.choose(
            kind,
            panel.lifetimes(),
            weight,
            weight.sum(),
            counts.generators.n_curves,
            other_times=design.covariates.changes,
        )
    assert knots is not None
    if smoother and of_deaths:
        smoother = replace(
            smoother,
            splines=smoother.splines + of_deaths.splines,
            penalties=np.append(smoother.penalties, of_deaths.penalties),
            labels=PARTS,
        )
    episodes = counts.episodes and counts.episodes.with_Z(_by_part(counts.episodes.Z))
    both = replace(counts, Z=_by_part(counts.Z), episodes=episodes, smoother=smoother)
    origin = design.earliest(panel.start)[design.covariates.stratum]
    problem = JointProblem(**vars(both), death_knots=knots, origin=origin)
    if len(problem.late) and design.covariates.begins is not None:
        raise ValueError(
            "With delayed entry, a frailty needs each subject's hazard of death before its entry, "
            "which trajectories do not give. Use fixed covariates, or leave out frailty."
        )
    if problem.owner is not None and problem.frailty is not None:
        warn_of_selection(problem.owner, problem.frailty.copies, problem.late)
    return problem


def _by_part(Z: Floats) -> Floats:
    """By row, part and coefficient."""
    return block_diag(Z, Z).reshape(2, len(Z), 2 * Z.shape[1]).swapaxes(0, 1)
