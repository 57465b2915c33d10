"""The quantities of a table, each defined once from an `Outlook`."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from icsurv._predictions.limits import limits
from icsurv._predictions.occupancy import Quantity
from icsurv._predictions.outlook import Outlook
from icsurv._predictions.quantities import first_time
from icsurv._support.alerts import pass_on, recording
from icsurv._typing import Bools, Floats

FOLLOWED = {
    "state": Quantity.CHANCES,
    "incidence": Quantity.INCIDENCE,
    "restricted_mean": Quantity.TIME,
    "mean": Quantity.MOVES,
    "mean_until_death": Quantity.MOVES,
}
# Of counts with deaths. The dead cost nothing.
ENDED_BY_DEATH = ("mean_until_death", "value")
OF_DEATH = ("risk", "survival")
OF_SURVIVAL = ("survival", "risk", "cumulative_hazard", "quantile")


@dataclass(frozen=True)
class Amounts:
    """What a unit of time in each state is worth, and each move, and the rate of discount."""

    in_states: Floats
    of_moves: Floats
    discount: float


@dataclass(frozen=True)
class Question:
    """A `quantity`, for each subject, or under any `weight` for them all together.

    If it is `of_endpoint`, all the states before the `endpoint` count as one.
    """

    quantity: str
    of_endpoint: bool
    endpoint: Hashable
    amounts: Amounts | None
    weight: Floats | None

    def linear(self, outlook: Outlook, times: Floats) -> Floats:
        """The quantity itself, or else the risk from which it follows, by row, time and label."""
        if self.amounts is not None:
            return self.mean(_worth(outlook.spread().at, times, self.amounts))
        if not self.of_endpoint:
            return self.mean(outlook.at(FOLLOWED[self.quantity], times))
        outlook, staying = outlook.until(self.endpoint)
        if self.quantity == "restricted_mean":
            chosen = outlook.at(Quantity.TIME, times)[..., staying]
        else:
            chosen = np.delete(outlook.at(Quantity.CHANCES, times), staying, axis=2)
        return self.mean(chosen.sum(axis=2, keepdims=True))

    def mean(self, values: Floats) -> Floats:
        if self.weight is None:
            return values
        counted = self.weight > 0
        return np.tensordot(self.weight[counted], values[counted], 1)[None]

    def warn_of_unobserved(self, outlook: Outlook, times: Floats) -> None:
        outlook = outlook.until(self.endpoint)[0] if self.of_endpoint else outlook
        watched = times
        if self.amounts is not None and self.amounts.discount:
            # What is discounted to a hundredth is no extrapolation worth a warning.
            matters = outlook.start + np.log(100) / self.amounts.discount
            is_seen = matters <= outlook.seen_until
            watched = np.where(is_seen, np.minimum(times, matters), times)
        with recording(withhold=True) as said:
            outlook.warn_of_unobserved(watched, self.quantity in ("restricted_mean", "value"))
        for code, text in said:
            is_value = code == "past_data" and self.amounts is not None
            share = self._share_past_data(outlook, times) if is_value else ""
            pass_on(code, text.removesuffix(f" [{code}]") + f"{share} [{code}]")

    def _share_past_data(self, outlook: Outlook, times: Floats) -> str:
        """Of a value, with gains and costs alike counted by their sizes."""
        assert self.amounts is not None
        sizes = replace(
            self.amounts, in_states=abs(self.amounts.in_states), of_moves=abs(self.amounts.of_moves)
        )
        last, outlook = times.max(axis=-1, keepdims=True), outlook.spread()
        inside, total = (
            self.mean(_worth(values, last, sizes)) for values in (outlook.within_data, outlook.at)
        )
        with np.errstate(invalid="ignore"):
            share = 1 - np.divide(inside, total, out=np.ones(total.shape), where=total > 0).min()
        return f" Up to {share:.1%} of the value rests on that."

    def bounds(
        self, outlook: Outlook, times: Floats, estimate: Floats, error: Floats, level: float
    ) -> tuple[Floats, Floats]:
        """The limits of the `linear` quantity, on a scale that keeps them within its range."""
        if self.amounts is not None:
            signs = np.sign(np.append(self.amounts.in_states, self.amounts.of_moves))
            if signs.min() < 0 < signs.max():
                reach = ndtri((1 + level) / 2) * error
                return estimate - reach, estimate + reach
            sign = -1 if signs.min() < 0 else 1
            lower, upper = np.sort(sign * np.array(limits(sign * estimate, error, level, None)), 0)
            return lower, upper
        if self.quantity == "restricted_mean":
            elapsed = self.mean(np.maximum(times - outlook.start, 0)[..., None])
            return limits(estimate, error, level, elapsed)
        is_count = FOLLOWED.get(self.quantity) is Quantity.MOVES
        return limits(estimate, error, level, outlook.most_moves if is_count else 1.0)

    def finished(self, found: list[Floats]) -> list[Floats]:
        """From the `linear` quantity and any limits of it."""
        if self.quantity == "survival":
            return [1 - own for own in found[:1] + found[:0:-1]]
        if self.quantity == "cumulative_hazard":
            with np.errstate(divide="ignore"):
                return [-np.log1p(-own.clip(0, 1)) for own in found]
        return found

    def quantiles(self, outlook: Outlook, shares: Floats) -> Floats:
        """When the risk reaches each share, by subject and share."""
        low = outlook.start if self.weight is None else outlook.start.min(keepdims=True)
        low = low + np.zeros(len(shares))

        def reached(times: Floats) -> Bools:
            return self.linear(outlook, self.own_times(times))[..., 0] >= shares

        last = outlook.seen_until * (1e6 if outlook.extends else 1)
        return first_time(reached, low, np.maximum(low, last))

    def own_times(self, times: Floats) -> Floats:
        """Times that have a row for each row of the answer, as an `Outlook` takes them."""
        return times if self.weight is None else times[0]


def _worth(
    accrued: Callable[[Quantity, Floats, float], Floats], times: Floats, amounts: Amounts
) -> Floats:
    """From the times and the moves that have `accrued`, under a discount."""
    parts = [(Quantity.TIME, amounts.in_states), (Quantity.MOVES, amounts.of_moves)]
    if not any(each.any() for _, each in parts):
        return np.zeros_like(accrued(Quantity.TIME, times, amounts.discount)[..., :1])
    with np.errstate(invalid="ignore"):
        worths = [
            accrued(quantity, times, amounts.discount)[..., each != 0] @ each[each != 0]
            for quantity, each in parts
            if each.any()  # and what is worth nothing may be endless
        ]
        return np.sum(worths, axis=0)[..., None]
