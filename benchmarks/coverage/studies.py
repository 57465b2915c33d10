"""For each way of computing limits, the designs that strain it.

Samples are small, since that is where limits fail. The quick studies have enough replicates to show
a standard error that is off by a fifth, and the slowest show only a gross fault.
"""

from functools import partial

from benchmarks.coverage.measure import Study

CURVES = ("effects", "curves", "restricted_mean")
SMOOTH = (*CURVES, "hazards")
DERIVED = ("quantiles", "contrasts")
STATES = ("effects", "curves", "states")
MOVES = ("effects_on_moves", "occupancy", "rates_of_moves")
LIVES = (*MOVES, "life_expectancies")
STAYS = (
    "effects_on_moves",
    "occupancy",
    "rates_in_a_stay",
    "life_expectancies",
    "after_an_unseen_relapse",
)
COUNTS = ("effects", "mean_counts")
FRAIL = ("effects", "curves", "frailty_variance")
UNTIL_DEATH = (*COUNTS, "frailty_power", "mean_until_death", "contrasts_until_death")

USUAL, SCHEDULE, ONCE = "Continuous visits", "A jittered schedule", "Current status"
AGE, DROPOUT = "Age scale, short follow-up", "Dropout that differs by arm"
SURVEY, UNEVEN = "A clustered, weighted survey", "Visits that depend on a covariate"
TWELVE, TWENTY = "Twelve randomised villages", "Twenty randomised villages"
EPIDEMIC = "Mixture: delays, growing epidemic"
AGEING, WEIBULL = "Ageing by Gompertz's law", {"baseline": "weibull"}
ON_BOTH_EXITS = {name: ["01", "02"] for name in ("arm", "z", "noise")}
ONE_WAY = {"graph": [(0, 1), (0, 2), (1, 2)]}
FEW_CLUSTERS = ("few_clusters",)
ONLY_SILENT = {"expects": ("visits_differ",), "warns_instead": True}

parametric = partial(Study, "Parametric")
step = partial(Study, "Effects on a step")
sieve = partial(Study, "Sieve")
smooth = partial(Study, "Smooth")
formula = partial(Study, "Weibull and Gompertz baselines")
refits = partial(Study, "Profile and bootstrap")
sandwich = partial(Study, "Robust, clusters and weights")
counts = partial(Study, "Panel counts")
ill = partial(Study, "Illness-death")
moves = partial(Study, "Multi-state, constant rates")
smooth_moves = partial(Study, "Multi-state, smooth rates")
formula_moves = partial(Study, "Multi-state, Weibull and Gompertz rates")
stays = partial(Study, "Multi-state, reset clock")
hidden = partial(Study, "Hidden states")
frailty = partial(Study, "Frailty")
deaths = partial(Study, "Counts and death")
pointwise = partial(Study, "Steps without covariates", has_errors=False)
bands = partial(Study, "Simultaneous bands", has_errors=False)
derived = partial(Study, "Values, histories and functions")
scores = partial(Study, "Scores of predictions")
tests = partial(Study, "Tests")
tables = partial(Study, "The table of checks", is_cautious=True)

# So quick that the tests can run it in full.
QUICKEST = parametric("Exact times", "Weibull", 200, 2000, ("effects", "curves"))

STUDIES = [
    QUICKEST,
    parametric(ONCE, "Weibull", 300, 600, (*SMOOTH, *DERIVED)),
    parametric(USUAL, "Weibull", 100, 600, CURVES, {"bias_correction": True}),
    parametric(DROPOUT, "Mixture: cure", 600, 300, ("effects", "curves", "cured_share")),
    parametric(USUAL, "Mixture: generalised gamma", 400, 300, CURVES),
    parametric(USUAL, "Mixture: delays, gamma of fixed scale", 300, 200, (*CURVES, "quantiles")),
    parametric(USUAL, EPIDEMIC, 300, 1000, ("early_middle_and_late_delays", "effects")),
    step(USUAL, "Cox, step", 200, 1000, ("effects", "tests_of_no_effect")),
    step(ONCE, "Cox, step", 600, 600, ("effects",)),
    step("An exposure that starts", "Cox, step", 300, 300, ("effects",)),
    sieve(USUAL, "Cox, sieve", 300, 1000, (*CURVES, "regression_functions")),
    sieve("Few events", "Cox, sieve", 600, 600, CURVES),
    sieve(ONCE, "Cox, sieve", 300, 600, CURVES),
    sieve("Strata with unequal follow-up", "Cox, sieve", 300, 600, CURVES),
    sieve(SCHEDULE, "Cox, sieve", 300, 250, DERIVED),
    sieve(USUAL, "Additive hazards", 300, 600, CURVES),
    sieve(ONCE, "Additive hazards", 600, 400, CURVES),
    smooth(UNEVEN, "Cox, smooth", 300, 600, SMOOTH),
    smooth("A bump", "Cox, smooth", 300, 400, CURVES),
    smooth("A plateau", "Cox, smooth", 300, 400, SMOOTH),
    smooth(AGE, "Cox, smooth", 600, 400, CURVES),
    smooth("An effect that ends", "Cox, smooth", 300, 300, CURVES),
    smooth(
        "An exposure that starts",
        "Cox, smooth",
        300,
        250,
        (*CURVES, "contrasts_along_the_exposure"),
    ),
    smooth(DROPOUT, "Cox, smooth", 300, 300, DERIVED),
    smooth(USUAL, "Cox-Aalen", 300, 400, (*CURVES, "regression_functions")),
    smooth(ONCE, "Proportional odds", 400, 400, CURVES),
    formula(ONCE, "Cox, Weibull", 500, 600, (*SMOOTH, *DERIVED)),
    formula(AGEING, "Cox, Gompertz", 500, 600, (*SMOOTH, "quantiles", "values")),
    formula("A plateau", "Cox, Gompertz", 500, 600, SMOOTH),
    formula(USUAL, "Cox-Aalen", 500, 400, CURVES, WEIBULL),
    formula(USUAL, "Additive hazards", 500, 400, CURVES, WEIBULL),
    formula(DROPOUT, "Panel, smooth", 500, 400, COUNTS, WEIBULL),
    formula(USUAL, "Illness-death, formulas", 500, 300, (*STATES, "values")),
    refits(USUAL, "Cox, step", 200, 400, ("effects",), {"variance": "profile"}),
    refits("Few events", "Cox, sieve", 600, 300, ("profile_limits",)),
    refits(
        "Exact times",
        "Weibull",
        100,
        200,
        ("effects", "curves"),
        {"variance": "bootstrap", "n_bootstrap": 60, "random_state": 0},
    ),
    sandwich(USUAL, "Cox, sieve", 200, 600, CURVES, {"variance": "robust"}),
    sandwich(SURVEY, "Cox, smooth", 600, 400, (*CURVES, "contrasts")),
    sandwich(SURVEY, "Additive hazards", 600, 400, CURVES),
    sandwich(SURVEY, "Illness-death, sieve", 2000, 150, STATES),
    sandwich(TWELVE, "Cox, sieve", 300, 800, CURVES, expects=FEW_CLUSTERS),
    sandwich(TWELVE, "Panel, smooth", 300, 400, COUNTS, expects=FEW_CLUSTERS),
    sandwich(TWENTY, "Illness-death, sieve", 400, 300, STATES),
    counts(DROPOUT, "Panel, step", 200, 600, ("effects", "tests_of_no_effect")),
    counts(USUAL, "Panel, step", 200, 400, ("effects",), {"method": "pseudo"}),
    counts(UNEVEN, "Panel, smooth", 200, 400, (*COUNTS, "contrasts")),
    ill(USUAL, "Illness-death, sieve", 300, 400, STATES),
    # So few die here without progression that effects of their own often have no estimate.
    ill(AGE, "Illness-death, sieve", 1000, 200, STATES, {"shared": ON_BOTH_EXITS}),
    ill("Deaths after the scans stop", "Illness-death, smooth", 400, 250, STATES),
    ill(SCHEDULE, "Illness-death, reset", 500, 200, STATES),
    ill(DROPOUT, "Illness-death, sieve", 600, 125, DERIVED),
    ill("Deaths after the scans stop", "Groups, states", 400, 75, ("table_of_arms",)),
    moves(DROPOUT, "Multi-state, recovery", 500, 400, (*MOVES, "sojourns")),
    moves(SCHEDULE, "Multi-state, recovery", 300, 60, ("endpoints", "contrasts_of_states")),
    smooth_moves("Falling rates", "Multi-state, smooth recovery", 500, 250, MOVES),
    smooth_moves(USUAL, "Multi-state, smooth recovery", 500, 150, MOVES),
    formula_moves(USUAL, "Multi-state, Weibull recovery", 500, 300, LIVES),
    formula_moves(AGEING, "Multi-state, Gompertz recovery", 500, 300, LIVES),
    stays(USUAL, "Multi-state, reset", 500, 300, STAYS, ONE_WAY),
    stays(USUAL, "Multi-state, reset", 500, 50, (*STAYS[:2], "values_of_relapses")),
    hidden("An imperfect test", "Multi-state, hidden", 600, 300, (*MOVES, "error_rates")),
    hidden(
        "Errors and first states that differ",
        "Multi-state, hidden",
        600,
        300,
        (*MOVES, "odds_ratios"),
    ),
    hidden("Some years are watched", "Multi-state, hidden", 300, 300, MOVES),
    hidden("Visits that illness prompts", "Multi-state, hidden", 300, 250, MOVES),
    frailty(TWELVE, "Mixture: Cox, gamma frailty", 240, 500, FRAIL, expects=FEW_CLUSTERS),
    frailty(TWENTY, "Mixture: Weibull, log-normal frailty", 300, 300, FRAIL),
    frailty(USUAL, "Mixture: Cox, gamma frailty", 400, 150, FRAIL),
    frailty(TWENTY, "Mixture: panel, gamma frailty", 200, 150, (*COUNTS, "frailty_variance")),
    frailty(
        "Exact times",
        "Mixture: multi-state, gamma frailty",
        200,
        60,
        ("effects_on_moves", "frailty_of_moves"),
    ),
    deaths("The sick die no sooner", "Mixture: counts and death", 400, 600, UNTIL_DEATH),
    deaths(USUAL, "Mixture: counts and death", 400, 300, UNTIL_DEATH),
    deaths("The sick die far sooner", "Mixture: counts and death", 400, 300, UNTIL_DEATH),
    bands(USUAL, "Cox, smooth", 300, 600, ("bands",)),
    bands("A bump", "Cox, smooth", 300, 400, ("bands",)),
    bands(USUAL, "Cox, sieve", 300, 600, ("bands",)),
    bands(ONCE, "Weibull", 300, 800, ("bands",)),
    bands(USUAL, "Panel, smooth", 200, 400, ("bands",)),
    bands(USUAL, "Illness-death, smooth", 400, 200, ("bands",)),
    bands(DROPOUT, "Multi-state, recovery", 500, 400, ("bands_of_states",)),
    bands("Falling rates", "Multi-state, smooth recovery", 500, 200, ("bands_of_states",)),
    derived(USUAL, "Cox, sieve", 300, 250, ("values", "any_function", "risk_ratios")),
    derived(USUAL, "Weibull", 200, 150, ("limits_from_draws",)),
    derived(USUAL, "Illness-death, sieve", 400, 150, ("values", "after_a_history")),
    derived(DROPOUT, "Multi-state, recovery", 500, 200, ("values_of_moves",)),
    derived("An imperfect test", "Multi-state, hidden", 600, 200, ("after_imperfect_tests",)),
    derived(USUAL, "Mixture: Cox, gamma frailty", 400, 150, ("after_a_frail_history",)),
    scores(SCHEDULE, "Illness-death, sieve", 500, 300, ("limits_of_scores",)),
    scores(DROPOUT, "Illness-death, sieve", 500, 300, ("limits_of_scores",)),
    scores(AGE, "Illness-death, sieve", 500, 300, ("limits_of_scores",)),
    scores(USUAL, "Multi-state, recovery", 500, 300, ("limits_of_scores_with_recovery",)),
    scores(USUAL, "Cox, sieve", 500, 300, ("limits_of_scores",)),
    scores(AGE, "Illness-death, sieve", 2000, 150, ("limits_of_scores",)),
    pointwise(USUAL, "Turnbull", 300, 500, ("pointwise_limits",)),
    pointwise(ONCE, "Turnbull", 300, 500, ("pointwise_limits",)),
    pointwise(SCHEDULE, "Turnbull", 300, 300, ("pointwise_limits", "restricted_mean")),
    pointwise("Exact times", "Groups, one event", 200, 125, ("table_of_arms",)),
    pointwise(USUAL, "Turnbull", 200, 200, ("quantiles",)),
    pointwise(USUAL, "Panel, isotonic", 300, 500, ("pointwise_limits", "test_of_a_mean")),
    pointwise(USUAL, "Panel, isotonic", 300, 500, ("wald_limits_of_the_mean",)),
    pointwise(USUAL, "Panel, isotonic", 200, 100, ("subsampled_limits_of_the_mean",)),
    tests(DROPOUT, "Groups, one event", 300, 600, ("logrank",)),
    tests(ONCE, "Groups, one event", 300, 300, ("logrank", "smooth_logrank")),
    tests(SURVEY, "Groups, one event", 400, 300, ("logrank",)),
    tests(UNEVEN, "Groups, one event", 1000, 300, ("smooth_logrank",)),
    tests(UNEVEN, "Groups, states", 300, 200, ("logrank",)),
    tests(UNEVEN, "Groups, counts", 600, 400, ("smooth_counts_by_group",)),
    tests(DROPOUT, "Groups, counts", 300, 600, ("counts_by_group",)),
    tests(UNEVEN, "Cox, step", 1000, 400, ("tests_of_no_effect",), **ONLY_SILENT),
    tests(UNEVEN, "Groups, counts", 600, 300, ("counts_by_group",), **ONLY_SILENT),
    tests("Overlapping visits", "Cox, step", 1000, 400, ("tests_of_no_effect",), **ONLY_SILENT),
    tests("Overlapping visits", "Groups, one event", 1000, 200, ("logrank",), **ONLY_SILENT),
    tests(USUAL, "Cox, sieve", 300, 400, ("test_of_proportionality", "effects_in_subgroups")),
    tests(USUAL, "Cox-Aalen", 300, 600, ("test_of_an_additive_effect",)),
    tests(USUAL, "Weibull", 200, 200, ("test_of_no_frailty",)),
    tests(
        USUAL, "Illness-death, sieve", 300, 200, ("tests_of_no_effect", "test_of_proportionality")
    ),
    tests(
        USUAL,
        "Multi-state, recovery",
        300,
        100,
        (
            "tests_of_no_effect_on_moves",
            "test_of_constant_rates",
            "test_of_visit_rates",
            "test_of_falling_visit_rates",
        ),
    ),
    tests("Exact times", "Multi-state, mixed", 200, 50, ("test_of_a_constant_rate",)),
    tables("Few events", "Weibull", 200, 300, ("diagnosis",)),
    tables(USUAL, EPIDEMIC, 300, 200, ("diagnosis",)),
    tables(ONCE, "Cox, step", 200, 300, ("diagnosis",)),
    tables(SURVEY, "Panel, smooth", 400, 200, ("diagnosis",)),
    tables("The sick die far sooner", "Mixture: counts and death", 400, 150, ("diagnosis",)),
    tables(TWELVE, "Cox, sieve", 300, 200, ("diagnosis",), expects=FEW_CLUSTERS),
    tables(USUAL, "Illness-death, sieve", 200, 150, ("diagnosis",)),
    tables(SCHEDULE, "Multi-state, recovery", 200, 150, ("diagnosis_of_moves",)),
    tables(USUAL, "Multi-state, reset", 300, 100, ("diagnosis_of_moves",), ONE_WAY),
]
