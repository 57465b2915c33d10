"""Draw the pictures of the README and the manual: python docs/images/draw.py"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
from icsurv import IllnessDeathSurv, IntervalSurv, Turnbull, plot
from icsurv.datasets import load_breast_cosmesis


def overview():
    X, y = load_breast_cosmesis()
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    plot.censoring_intervals(y, ax=left).set(
        title="What the visits show", xlabel="Months"
    )
    for arm, label in enumerate(["Radiotherapy", "With chemotherapy"]):
        model = Turnbull().fit(None, y[X["chemotherapy"] == arm])
        plot.survival_curves(model, level=0.95, labels=[label], ax=right)
    right.set(title="Turnbull's estimate, with 95% limits", xlabel="Months")
    return figure


def encoding():
    figure, axes = plt.subplots(
        2, 1, figsize=(8, 4.6), layout="constrained", sharex=True
    )
    # In the order in which the picture sorts them.
    targets = [
        IntervalSurv.from_arrays([0, 2, 3, 2], [1, None, 3, 4]),
        IllnessDeathSurv.from_arrays(
            [1, 2.5, 3, 5], [2, 2.5, None, None], [5, 4, 5, 5], [1, 0, 1, 1]
        ),
    ]
    for ax, y, title in zip(
        axes, targets, ["IntervalSurv", "IllnessDeathSurv"], strict=True
    ):
        plot.censoring_intervals(y, ax=ax).set(title=title, ylabel="", ylim=(0.5, 4.5))
        names = y.dtype.names[:-1]
        ax.set_yticks(
            [1, 2, 3, 4],
            [", ".join(f"{key}={row[key]:g}" for key in names) for row in y],
        )
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        ax.label_outer()
    return figure


def from_pages():
    """The figures that follow code in the manual, from that code."""
    for path in sorted(Path(__file__).parents[1].glob("*.md")):
        blocks, names = path.read_text("utf-8").split("```python")[1:], {}
        wanted = [
            re.findall(r"images/(?!encoding)(\w+)\.png", block) for block in blocks
        ]
        while any(wanted):
            exec(blocks.pop(0).split("```")[0], names)
            for name in wanted.pop(0):
                yield name, names["ax"].figure


if __name__ == "__main__":
    figures = [("overview", overview()), ("encoding", encoding()), *from_pages()]
    for name, figure in figures:
        figure.savefig(Path(__file__).with_name(f"{name}.png"), dpi=100)
