"""The pickle format, and the migrations from earlier ones."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np

from icsurv._baselines.spans import plain_spans

State = dict[str, Any]


def _to_2(state: State) -> None:
    if "masses_" in state:
        state["_sample_"] = None


def _to_3(state: State) -> None:
    """Format 3 added an attribute that may be absent, so the next step fills it in."""


def _to_4(state: State) -> None:
    if "_function_" in state and "_encoding_" not in state:
        names = state.get("feature_names_in_", [f"x{j}" for j in range(state["n_features_in_"])])
        roles: State = {role: [] for role in ("multiplicative", "additive", "strata")}
        state["_encoding_"] = roles | {
            "names": list(names),
            "levels": {},
            "combinations": np.zeros((1, 0), dtype=np.intp),
        }
    if "_encoding_" in state:
        state["_encoding_"] = state["_encoding_"] | {"cluster": [], "as_number": []}
    if "_rates_" in state:
        state["_centre_"] = state["_centre_"][None]
        state["_entry_"] = np.full((1, 2), min(own[0] for own in state["knots_"].values()))
    else:
        state.setdefault("_uncertainty_", None)
        state["_entry_"] = np.full(len(state["_baseline_"]["strata"]), state["_baseline_"]["start"])


def _to_5(state: State) -> None:
    state["_horizon_"] = float(state["unique_times_"][-1])
    if "_rates_" in state:
        state["baseline_"] = "sieve"


def _to_6(state: State) -> None:
    if "_encoding_" in state:
        state["_encoding_"] = state["_encoding_"] | {"periods": {}}
    if "_rates_" in state:
        state["_reset_"] = False


def _to_7(state: State) -> None:
    if "coef_" in state:
        state["_lasso_"] = False


def _to_8(state: State) -> None:
    """Every curve is taken to have data up to the last time of all, with no gap."""
    entry = state["_entry_"]
    if "_rates_" in state:
        entry = entry[:, [0, 1, 0]]
    elif "_box_" in state:
        entry = entry.repeat(len(state["_box_"]["seen"]) // len(entry))
    state["_spans_"] = plain_spans(entry, state["unique_times_"][-1])
    state["_weighted_"] = state.get("weight_type") == "sampling"
    if "_encoding_" in state:
        state["_encoding_"] = state["_encoding_"] | {"origins": {}}


def _to_9(state: State) -> None:
    state["_repeats_"] = False


def _to_10(state: State) -> None:
    if state.get("_uncertainty_"):
        state["_uncertainty_"] = dict(state["_uncertainty_"])
        state["_joint_covariance_"] = state["_uncertainty_"].pop("covariance")


def _to_11(state: State) -> None:
    """Every stratum is taken to be followed evenly throughout."""
    if "_rates_" in state:
        widths = np.concatenate([np.diff(own) for own in state["knots_"].values()])
        state["_follow_up_"] = np.tile(widths, (len(state["_centre_"]), 1))


def _to_12(state: State) -> None:
    """Repeated events were recognised only by their clusters. Warnings were not kept."""
    state["warnings_"], state["_spells_"] = [], None
    if state.pop("_repeats_"):
        n_rows = 1 / state["_score_rule_"]["mixing"] - 1
        state["_spells_"] = {"n_subjects": n_rows, "are_clusters": True}


def _to_13(state: State) -> None:
    """Which states were entered at exact times was not kept."""
    if "_findings_" in state:
        state["_exact_"] = None


def _to_14(state: State) -> None:
    """Only additions, without which an earlier icsurv would open a fit and give other answers."""


def _to_15(state: State) -> None:
    """Boosting had one predictor, and kept its trees alone."""
    if "_trees_" in state:
        state["_trees_"] = [state["_trees_"]]


def _to_16(state: State) -> None:
    """Only an addition, which `Formula.read` fills in wherever a formula is kept."""


# Each takes the attributes of a fitted estimator from one format to the next.
_MIGRATIONS: list[Callable[[State], None]] = [
    _to_2,
    _to_3,
    _to_4,
    _to_5,
    _to_6,
    _to_7,
    _to_8,
    _to_9,
    _to_10,
    _to_11,
    _to_12,
    _to_13,
    _to_14,
    _to_15,
    _to_16,
]
FORMAT = len(_MIGRATIONS) + 1


def migrate(estimator: type, saved: State) -> State:
    """Bring a saved state up to date. A parameter added since then takes its default."""
    state = dict(saved)
    version = state.pop("_format")
    if version > FORMAT:
        raise ValueError("This estimator was saved by a later icsurv. Upgrade to open it.")
    for name, parameter in signature(estimator).parameters.items():
        if parameter.default is not parameter.empty:
            state.setdefault(name, parameter.default)
    if any(name.endswith("_") for name in state):
        for step in _MIGRATIONS[version - 1 :]:
            step(state)
    return state
