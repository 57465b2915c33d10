"""What all pictures share."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from icsurv._estimators.protocol import Model
from icsurv._predictions.functions import read_times
from icsurv._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMULA = re.compile(r"(?<!\\)\$[^$\s](?:[^$]*[^$\s\\])?\$(?!\d)")
_DOLLAR = re.compile(r"(?<!\\)\$")

_SURVIVAL_NAMES = {"overall": "Overall survival", "progression_free": "Progression-free survival"}


def survival_name(endpoint: object) -> str:
    if endpoint is None:
        return "Survival probability"
    return _SURVIVAL_NAMES.get(str(endpoint), literal(f"Probability of not yet {endpoint}"))


def axes(ax: "Axes | None", xlabel: str, ylabel: str) -> "Axes":
    """The Axes to draw on, labelled unless they already are."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plots need matplotlib. Run: pip install 'icsurv[plot]'") from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(xlabel=ax.get_xlabel() or xlabel, ylabel=ax.get_ylabel() or ylabel)
    return ax


def time_grid(model: Model, times: ArrayLike | None) -> Floats:
    """Times at which straight lines follow the model's curves, their jumps included."""
    if times is not None:
        return np.sort(read_times(times))
    facts = model._facts()
    changes, start = facts.changes, facts.origin
    between = np.nextafter(changes[1:], 0)
    if not facts.is_step:
        between = np.linspace(start, changes[-1], 200)
    times = np.union1d(changes, np.append(between, start))
    return times[times >= start]


def time_range(model: Model) -> tuple[float, float]:
    facts = model._facts()
    return facts.origin, visible_stop(facts.origin, float(facts.changes[-1]), facts.horizon)


def visible_stop(start: float, stop: float, usual: float) -> float:
    """The last time, unless a few subjects go on long after the `usual` one."""
    return stop if stop - start < 1.15 * (usual - start) or usual <= start else usual


def frame(ax: "Axes", start: float, stop: float) -> None:
    """Set the time axis, widening any that an earlier picture set."""
    if not ax.get_autoscalex_on():
        start, stop = min(start, ax.get_xlim()[0]), max(stop, ax.get_xlim()[1])
    if start < stop:
        ax.set_xlim(start, stop)


def fit_height(ax: "Axes") -> None:
    """Scale the vertical axis to the lines in view, leaving their limits some room."""
    (start, stop), heights = ax.get_xlim(), [np.zeros(1)]
    for line in ax.lines:
        if line.get_transform() == ax.transData:
            x, y = np.asarray(line.get_xydata()).T
            heights.append(y[(x >= start) & (x <= stop) & np.isfinite(y)])
    low, high = np.concatenate(heights).min(), np.concatenate(heights).max()
    if low < high:
        room = (high - low) * (0.35 if ax.collections else 0.05)
        ax.set_ylim(low - room * (low < 0), high + room)


def draw_curve(ax: "Axes", times: Floats, values: Any, band: Any = None, **style: Any) -> Any:
    """Draw a line, and a band given as times, lower limits and upper. Return its colour."""
    colour = ax.plot(times, values, **style)[0].get_color()
    if band is not None:
        ax.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
    return colour


def literal(text: object) -> str:
    """A label that matplotlib neither reads as a formula nor leaves out of a legend."""
    return " " * str(text).startswith("_") + str(text).replace("$", r"\$")


def as_written(label: object) -> str:
    """A user's own label, in which $x^2$ is a formula but $5k to $10k is not."""
    text = str(label)
    is_ready = _FORMULA.search(text) or (r"\$" in text and not _DOLLAR.search(text))
    return text if is_ready else literal(text)


def show_legend(ax: "Axes", outside: bool = False, **options: Any) -> None:
    """Put the legend where it covers nothing, which may be beside the Axes."""
    if not ax.get_legend_handles_labels()[0]:
        return
    figure: Any = ax.figure.figure
    engine = figure.get_layout_engine()
    beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    for place in [beside] if outside else [{"loc": "best"}, beside]:
        legend = ax.legend(frameon=False, **place, **options)
        for entry in legend.get_texts():
            text = entry.get_text()
            if (r"\$" in text or text.startswith(" _")) and not _DOLLAR.search(text):
                entry.set(text=text.replace(r"\$", "$").removeprefix(" "), parse_math=False)
        if engine is not None:  # the Axes take their final size
            engine.execute(figure)
        box = legend.get_window_extent().padded(2)
        drawn: list[Any] = [(line, line.get_path(), False) for line in ax.lines]
        drawn += [(part, path, True) for part in ax.collections for path in part.get_paths()]
        if not any(
            own.get_transform().transform_path(path).intersects_bbox(box, filled)
            for own, path, filled in drawn
        ):
            break


def plain_log_axis(ax: "Axes", axis: str = "x") -> None:
    """A logarithmic axis whose ticks read 0.5, 1, 2 rather than as powers of ten."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    ax.set(**{f"{axis}scale": "log"})
    own = ax.xaxis if axis == "x" else ax.yaxis
    low, high = own.get_view_interval()
    if high / low < 6:
        own.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    elif high / low < 1000:
        own.set_major_locator(LogLocator(subs=(1, 2, 5)))
    own.set_major_formatter("{x:g}")
    own.set_minor_formatter(NullFormatter())
