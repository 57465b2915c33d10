"""The three states, and their transitions and endpoints."""

from icsurv._baselines.graph import Graph
from icsurv._predictions.lifetimes import Total
from icsurv._predictions.occupancy import Quantity

TRANSITIONS = ("01", "02", "12")
GRAPH = Graph(
    states=(0, 1, 2),
    transitions=TRANSITIONS,
    pairs=((0, 1), (0, 2), (1, 2)),
    state_names=("Progression-free", "Progressed", "Dead"),
    transition_names=("Progression", "Death without progression", "Death after progression"),
    endpoints={"overall": (2,), "progression_free": (1, 2)},
    default="overall",
    checked="progression_free",
    whereabouts=("without progression", "after progression", "after death"),
)
LIFETIME = [
    Total("lifetime_risk", Quantity.MOVES, columns=[0], rests_on=[0]),
    Total("life_expectancy", Quantity.TIME, columns=[0, 1], rests_on=[2]),
    Total("time_progression_free", Quantity.TIME, columns=[0], rests_on=[0]),
    Total("time_progressed", Quantity.TIME, columns=[1], rests_on=[1]),
]
