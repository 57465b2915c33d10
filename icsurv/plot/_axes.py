"""What all pictures share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from icsurv._predictions.cautions import is_step
from icsurv._predictions.functions import read_times
from icsurv._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


def require(model: Any, method: str) -> None:
    """Refuse a model that is not fitted, or cannot predict what is to be drawn."""
    if not hasattr(model, method) or hasattr(model, "steps"):
        raise TypeError(
            f"This picture needs an icsurv estimator with {method}, not {type(model).__name__}. "
            "For a Pipeline or a search, pass the fitted last step and the transformed X."
        )
    check_is_fitted(model)


def time_grid(model: Any, times: ArrayLike | None) -> Floats:
    """Times at which straight lines follow the model's curves, their jumps included."""
    if times is not None:
        return np.sort(read_times(times))
    changes, start = model.unique_times_, model._entry_.min()
    between = np.nextafter(changes[1:], 0)
    if not is_step(model):
        between = np.linspace(start, changes[-1], 200)
    times = np.union1d(changes, np.append(between, start))
    return times[times >= start]


def draw_curve(ax: "Axes", times: Floats, values: Any, band: Any = None, **style: Any) -> Any:
    """Draw a line, and a band given as times, lower limits and upper. Return its colour."""
    style["label"] = literal(style.get("label"))
    colour = ax.plot(times, values, **style)[0].get_color()
    if band is not None:
        ax.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
    return colour


def literal(text: Any) -> str | None:
    """A label that matplotlib neither reads as a formula nor leaves out of a legend."""
    if text is None:
        return None
    return " " * str(text).startswith("_") + str(text).replace("$", r"\$")


def show_legend(ax: "Axes", **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        for entry in ax.legend(**options).get_texts():
            text = entry.get_text()
            if r"\$" in text or text.startswith(" _"):
                entry.set(text=text.replace(r"\$", "$").removeprefix(" "), parse_math=False)
