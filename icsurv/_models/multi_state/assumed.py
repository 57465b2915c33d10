"""The attributes of a multi-state model whose rates are assumed, and not fitted."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from icsurv._baselines.graph import Graph, Pair
from icsurv._baselines.spans import plain_spans
from icsurv._baselines.tabulation import tabulate_rate
from icsurv._design.encoding import terms
from icsurv._design.regression import Design
from icsurv._inference.record import Attributes
from icsurv._models.multi_state.building import Fineness
from icsurv._models.multi_state.graph import graph_of, read_pairs
from icsurv._models.multi_state.observation import Probabilities
from icsurv._models.multi_state.results import Findings
from icsurv._predictions.held_out import mixing_weight
from icsurv._support.parameters import check_number
from icsurv._targets.columns import listing
from icsurv._targets.state_labels import read_exact
from icsurv._targets.state_rows import Key
from icsurv._typing import Floats, Ints

Rate: TypeAlias = float | Callable[[float], float]
# A number holds for ever, which this time stands for.
_ENDLESS = 1e100


def assumed_graph(
    given: Sequence[Pair] | None, rates: Mapping[Pair, Rate], exact: Hashable | Iterable[Hashable]
) -> tuple[list[Pair], Key]:
    """The moves, and the key of a target with the `exact` states."""
    moves = [pair for pair in rates if not (isinstance(pair, tuple) and pair[:1] == pair[1:])]
    key = Key(codes=[], exact=read_exact(exact), graph=None, prompted=False)
    pairs = read_pairs(moves if given is None else given, key)
    if given is None:  # the order of a dictionary must not hide a state that nothing leads to
        entered = {target for _, target in pairs}
        pairs.sort(key=lambda pair: pair[0] in entered)
    for state in () if key["exact"] is True else key["exact"]:
        graph_of(pairs).place(state, "A state in exact")
    return pairs, key


def assumed_attributes(
    design: Design,
    graph: Graph,
    numbers: Ints,
    errors: Probabilities,
    rates: Mapping[Pair, Rate],
    hazard_ratios: Mapping[Pair, Mapping[str | int, float]],
) -> Attributes:
    """`numbers` are those of the coefficients, by transition and term."""
    if errors.free.size:
        raise ValueError(
            "misclassification has a None, but there are no data to estimate it from. Give every "
            "error its chance. To plan for estimating it, pass such an estimator to power."
        )
    # The rates are given for columns of 0 in every period, so none may count from another value.
    encoding = design.encoding | {"origins": {}}
    coef, n_strata = _coefficients(design, graph, numbers, hazard_ratios), design.n_strata
    centre = design.covariates.Z.mean(axis=0)
    knots, pieces, reach = _pieces(graph, rates, np.exp(coef @ centre))
    horizon = _horizon(graph, knots, pieces)
    stop = max(horizon, *(1.1 * own[-2] for own in knots))
    knots = [
        np.append(own[:-1], min(stop, end) if len(own) > 2 else stop)
        for own, end in zip(knots, reach, strict=True)
    ]
    source = np.transpose(graph.pairs)[0]
    last = np.array([reach[source == k].min(initial=reach.max()) for k in range(len(graph.states))])
    values = errors.at(np.empty(0))[0]
    unknown = np.where(numbers >= 0, np.nan, 0.0)
    return {
        "coef_": coef,
        "standard_errors_": unknown,
        "covariance_": np.outer(unknown, unknown),
        "states_": list(graph.states),
        "graph_": list(graph.transitions),
        "baseline_": {
            pair: "sieve" if len(own) > 2 else "constant"
            for pair, own in zip(graph.transitions, knots, strict=True)
        },
        "knots_": dict(zip(graph.transitions, knots, strict=True)),
        "initial_probabilities_": values[-1],
        "unique_times_": np.unique(np.concatenate([np.linspace(0, horizon, 51), *knots])),
        "log_likelihood_": np.nan,
        "converged_": True,
        "warnings_": [],
        "_centre_": np.tile(centre, (n_strata, 1)),
        "_effects_": numbers,
        "_encoding_": encoding,
        "_entry_": np.zeros(n_strata),
        "_findings_": Findings(values=values, free=errors.free, errors=np.empty(0)),
        "_fineness_": Fineness(level=0, usual_gap=_shortest_stay(knots, pieces), span=horizon),
        "_follow_up_": np.tile(np.concatenate([np.diff(own) for own in knots]), (n_strata, 1)),
        "_horizon_": horizon,
        "_rates_": np.tile(np.concatenate(pieces), n_strata),
        "_score_rule_": {
            "rates": np.full(len(pieces), 1 / horizon),
            "mixing": mixing_weight(np.ones(len(design.table))),
        },
        "_spans_": plain_spans(np.zeros((n_strata, len(last))), last),
        "_weighted_": False,
    }


def _coefficients(
    design: Design,
    graph: Graph,
    numbers: Ints,
    hazard_ratios: Mapping[Pair, Mapping[str | int, float]],
) -> Floats:
    coef, names = np.zeros(numbers.shape), terms(design.encoding)[0]
    for h, ratios in enumerate(graph.each("hazard_ratios", hazard_ratios, {})):
        place = f"hazard_ratios[{graph.transitions[h]!r}]"
        if not isinstance(ratios, Mapping):
            raise ValueError(
                f"{place} must be a dictionary such as {{'arm': 0.7}}, not {ratios!r}."
            )
        for column, ratio in ratios.items():
            if isinstance(column, str) and "=" in column and column not in names:
                raise ValueError(
                    f"{place} has {column!r}, but the terms are {listing(names)}. A factor's first "
                    "level is the reference. To choose it, make the column a Categorical."
                )
            check_number(f"{place}[{column!r}]", ratio)
            term = names.index(column) if column in names else _only_term(design, column)
            if numbers[h, term] < 0:
                raise ValueError(
                    f"{place} has {column!r}, but the estimator's transitions leaves that column "
                    "off this move. Remove it from the one, or add it to the other."
                )
            coef[h, term] = np.log(ratio)
    for number in np.unique(numbers[numbers >= 0]):
        if np.ptp(coef[numbers == number]):
            sharing, places = np.nonzero(numbers == number)
            moves = listing(graph.transitions[h] for h in sharing)
            raise ValueError(
                f"{names[places[0]]!r} is shared by {moves}. Give it the same ratio for each of "
                "them in hazard_ratios."
            )
    return coef


def _only_term(design: Design, column: str | int) -> int:
    names, source = terms(design.encoding)
    (position,) = design.covariate_positions([column], "hazard_ratios")
    own = np.flatnonzero(source == position)
    if len(own) != 1:
        raise ValueError(
            f"{column!r} has several effects. In hazard_ratios, give each its own ratio: "
            f"{listing(names[term] for term in own)}."
        )
    return int(own[0])


def _pieces(
    graph: Graph, rates: Mapping[Pair, Rate], factors: Floats
) -> tuple[list[Floats], list[Floats], Floats]:
    """Each transition's knots, its rates times its factor, and the time up to which they hold."""
    knots, pieces = [], []
    given = graph.each("rates", rates, None)
    for pair, rate, factor in zip(graph.transitions, given, factors, strict=True):
        if rate is None:
            raise ValueError(f"rates lacks {pair!r}. Give each of {listing(graph.transitions)}.")
        if callable(rate):
            ends, values = tabulate_rate(rate, factor, f"rates[{pair!r}]")
        else:
            remedy = "A function of time will do too."
            check_number(f"rates[{pair!r}]", rate, allow_zero=True, remedy=remedy)
            ends, values = np.array([0, _ENDLESS]), np.array([factor * rate])
        knots.append(ends)
        pieces.append(values)
    if not np.concatenate(pieces).any():
        raise ValueError("All the rates are 0, so nothing would ever happen. Give a positive one.")
    return knots, pieces, np.array([own[-1] for own in knots])


def _horizon(graph: Graph, knots: list[Floats], pieces: list[Floats]) -> float:
    """Where pictures end: when the slowest state's quickest way out has nearly run its course."""
    ends: dict[int, float] = {}
    for (source, target), times, rates in zip(graph.pairs, knots, pieces, strict=True):
        levels = np.append(0, (rates * np.diff(times)).cumsum())
        if levels[-1] and source != target:
            end = float(np.interp(min(3, 0.95 * levels[-1]), levels, times))
            ends[source] = min(end, ends.get(source, np.inf))
    return max(ends.values(), default=1.0)


def _shortest_stay(knots: list[Floats], pieces: list[Floats]) -> float:
    """The time in which the quickest move's cumulative rate reaches 1."""
    levels = [
        np.append(0, (rates * np.diff(own)).cumsum())
        for own, rates in zip(knots, pieces, strict=True)
    ]
    return min(float(np.interp(1, own, times)) for own, times in zip(levels, knots, strict=True))
