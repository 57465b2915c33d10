"""The three states, and their transitions and endpoints."""

from icsurv._baselines.graph import Graph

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
)
