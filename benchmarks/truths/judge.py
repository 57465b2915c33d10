"""Put the questions to a cell, and judge the answers."""

import warnings
from importlib import import_module

import numpy as np

import icsurv as ic
from benchmarks.truths.answers import QUESTIONS
from benchmarks.truths.cell import Disguise, make_cell
from benchmarks.truths.designs import DESIGNS
from benchmarks.truths.models import MODELS
from oracles.verdicts import is_ours

for _module in (
    "predictions",
    "inference",
    "checks",
    "states",
    "mixtures",
    "deaths",
    "simulation",
    "tables",
    "risks",
):
    import_module(f"benchmarks.truths.{_module}")  # which registers its questions

RIGHT, SPOKE, NEEDLESS, WRONG = "Right", "Spoke up", "Needless warning", "Silently wrong"
SAME, DIFFERENT = "Invariant", "Not invariant"
CHANCE = "Missed once"
USUAL_N = 600
FAULTS = (NEEDLESS, WRONG, DIFFERENT)
CELLS = [
    (design, model)
    for design in DESIGNS
    for model in MODELS
    if MODELS[model].suits(DESIGNS[design])
]


def listen(function):
    """What a call returns, or None after a refusal of our own; and all that it said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warnings.simplefilter("error", RuntimeWarning)
        try:
            found = function()
        except (ValueError, TypeError) as error:
            if not is_ours(error):
                raise
            return None, [str(error)]
    return found, [str(warning.message) for warning in caught]


def interview(cell):
    """Each question's answers, and what was said on the way to them."""
    heard = {}
    at_fit = [] if cell.model.estimator is None else listen(lambda: cell.fitted)[1]
    for name, question in QUESTIONS.items():
        if question.applies(cell):
            heard[name] = (
                (None, at_fit) if at_fit else listen(lambda ask=question.ask: list(ask(cell)))
            )
    return heard


def at_large_n(design, model, n, seed):
    """Each question's verdict, and the reason for it."""
    cell, verdicts = make_cell(design, model, n, seed), {}
    for name, (answers, said) in interview(cell).items():
        if said:
            allowed = QUESTIONS[name].may_speak(cell) or cell.model.may_speak(cell.design)
            verdicts[name] = SPOKE if allowed else NEEDLESS, said[0]
        else:
            wrong = [answer for answer in answers if not answer.is_right]
            verdicts[name] = (WRONG, repr(wrong[0])) if wrong else (RIGHT, "")
    return verdicts


def in_disguise(design, model, n, seed):
    """The same data in days, with z far from 0, other weights and more rows to predict."""
    # The additive model's constraint is at z = 0, as the manual says. LightGBM has a bin there,
    # and scikit-survival overflows far from it.
    with_zero = ic.AdditiveHazardsIC | ic.GradientBoostingIC | ic.impute.Imputed
    has_zero = isinstance(MODELS[model].estimator, with_zero)
    disguise = Disguise(unit=365.25, shift=0 if has_zero else 2000, scale=1e-3, company=True)
    cell = make_cell(design, model, n, seed)
    plain, other = interview(cell), interview(make_cell(design, model, n, seed, disguise))
    verdicts = {}
    for name, (answers, said) in other.items():
        before, said_before = plain[name]
        found = [
            np.concatenate([_numbers(answer) for answer in own or []] or [[]])
            for own in (before, answers)
        ]
        # The other rows may draw a warning of their own, where the data cannot tell of them.
        is_alike = bool(said) == bool(said_before) or QUESTIONS[name].may_speak(cell)
        is_equal = found[0].shape == found[1].shape and np.allclose(
            *found, rtol=1e-3, atol=1e-4, equal_nan=True
        )
        if is_alike and (is_equal or said_before):
            verdicts[name] = SAME, ""
        else:
            verdicts[name] = DIFFERENT, f"{found[0]} {said_before[:1]} became {found[1]} {said[:1]}"
    return verdicts


def _numbers(answer):
    limits = getattr(answer, "limits", None)
    return answer.estimate if limits is None else np.append(answer.estimate, limits)


def run_cell(design, model, n, seed):
    """Each question's verdict at large n, and in disguise.

    Among thousands of answers a few miss by chance, so a fault must show in a second sample too.
    """
    verdicts, share = [], MODELS[model].share
    for ask, size in [(at_large_n, round(n * share)), (in_disguise, round(USUAL_N * share**0.5))]:
        found = ask(design, model, size, seed)
        if any(verdict in FAULTS for verdict, _ in found.values()):
            again = ask(design, model, size, seed + 1)
            for name, (verdict, reason) in found.items():
                if verdict in FAULTS and again[name][0] not in FAULTS:
                    found[name] = CHANCE, reason
        verdicts += found.items()
    return verdicts
