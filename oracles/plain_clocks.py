"""Paths whose rates run on either clock, and their likelihood in many short steps."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from oracles.plain_states import visit_table


@dataclass(frozen=True)
class WeibullStays:
    """Each move's cumulative rate is ``rate * u ** shape``, in the time u since its state began."""

    pairs: list
    rates: list
    shapes: list

    def paths(self, rng, risk, first, start, stop):
        """As `plain_states.paths`. `risk` multiplies the rates, and has a row per subject."""
        source, target = np.transpose(self.pairs)
        times, states = [start + np.zeros(len(risk))], [first + np.zeros(len(risk), int)]
        now = times[0]
        while True:
            waits = (rng.exponential(size=risk.shape) / (risk * self.rates)) ** np.divide(
                1, self.shapes
            )
            waits[source != states[-1][:, None]] = np.inf
            now = now + waits.min(axis=1)
            if not (happens := now < stop).any():
                return np.transpose(times), np.transpose(states)
            times.append(np.where(happens, now, times[-1]))
            states.append(np.where(happens, target[waits.argmin(axis=1)], states[-1]))


ONE_WAY = WeibullStays([(0, 1), (0, 2), (1, 2)], [0.3, 0.05, 0.15], [1, 1, 2.2])
RELAPSING = WeibullStays(
    [(0, 1), (0, 2), (1, 0), (1, 2)], [0.2, 0.05, 0.4, 0.15], [1.5, 1, 0.8, 1.6]
)


def relapsing_table(n, seed=0, law=RELAPSING, n_visits=4):
    """About yearly visits, and exact deaths. The effects of z are 0.4 and -0.3 in turn."""
    rng = np.random.default_rng(seed)
    z, ended = rng.normal(size=n), [max(b for _, b in law.pairs)]
    visits = np.pad(rng.uniform(0.6, 1.4, (n, n_visits)), [(0, 0), (1, 0)]).cumsum(axis=1)
    risk = np.exp(np.outer(z, np.resize([0.4, -0.3], len(law.pairs))))
    table = visit_table(*law.paths(rng, risk, 0, 0.0, visits[:, -1]), visits, ended, ended)
    return table.assign(z=z[table["id"]])


def stepped_likelihoods(
    table, pairs, is_reset, cumulative, risk, exact, finding, n_steps, sieves=()
):
    """Each subject's chance, with an error of the order of a step. Its first state has just begun.

    ``cumulative(h, times)`` is a baseline on its own clock, for times with a row per subject.
    `risk` and `finding` have a row for each of the table's: the factors on the rates until the next
    row, and the chances of what it shows. No step has more than one move. The transitions in
    `sieves` have pieces that are closed on the right, so a move at a knot has the earlier rate.
    """
    who, rank = pd.factorize(table["id"])[0], table.groupby("id").cumcount().to_numpy()
    time, (source, target) = table["time"].to_numpy(), np.transpose(pairs)
    enters = (table["state"].isin(exact) & (table["state"].diff() != 0)).to_numpy()
    # By subject, state and time of entry.
    mass, entry, now = finding[rank == 0][..., None], time[rank == 0, None], time[rank == 0]

    def hazards(start, stop, factors):
        lags = [entry * own for own in is_reset]
        growth = [
            cumulative(h, (stop[:, None] - lag).clip(0))
            - cumulative(h, (start[:, None] - lag).clip(0))
            for h, lag in enumerate(lags)
        ]
        return np.stack(growth, axis=1) * factors[..., None]

    for k in range(1, rank.max() + 1):
        rows = np.flatnonzero(rank == k)
        factors, end = np.zeros((len(now), len(pairs))), now.copy()
        factors[who[rows]], end[who[rows]] = risk[rows - 1], time[rows]
        edges = np.linspace(now, end, n_steps + 1)
        for start, stop in pairwise(edges):
            each, new = hazards(start, stop, factors), np.zeros(mass.shape[:2])
            total = np.stack([each[:, source == r].sum(axis=1) for r in range(mass.shape[1])], 1)
            left = mass * -np.expm1(-total)
            for h in np.flatnonzero(~np.isin(target, exact)):
                share = each[:, h] / total[:, source[h]].clip(1e-300)
                new[:, target[h]] += (left[:, source[h]] * share).sum(axis=1)
            mass, entry = (
                np.dstack([mass - left, new]),
                np.column_stack([entry, (start + stop) / 2]),
            )
        width = (end - now).clip(1e-300) / n_steps
        rates = hazards(end - width / 2, end + width / 2, factors) / width[:, None, None]
        for h in sieves:
            rates[:, h] = hazards(end - width / 100, end, factors)[:, h] / (width[:, None] / 100)
        dated, new = who[rows[enters[rows]]], np.zeros(mass.shape[:2])
        for h in range(len(pairs)):
            new[dated, target[h]] += (mass[dated, source[h]] * rates[dated, h]).sum(axis=1)
        mass[dated] = 0
        mass, entry, now = np.dstack([mass, new]), np.column_stack([entry, end]), end
        mass[who[rows]] *= finding[rows][..., None]
    return mass.sum(axis=(1, 2))


def log_likelihoods(*arguments, n_steps=24, sieves=()):
    """With the error of first order taken out."""
    coarse, fine = (
        np.log(stepped_likelihoods(*arguments, n, sieves)) for n in (n_steps, 2 * n_steps)
    )
    return 2 * fine - coarse
