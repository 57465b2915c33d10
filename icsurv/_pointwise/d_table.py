"""Quantiles of D from 2,000,000 draws, by benchmarks.simulation.tabulate_d."""

# At the probabilities with the logits -4.0, -3.5, ..., 9.0.
FIRST_LOGIT, LOGIT_STEP = -4.0, 0.5
QUANTILES = (
    0.0003078, 0.000847, 0.002243, 0.005821, 0.01443, 0.03383, 0.0744, 0.1507, 0.2794, 0.4728,
    0.734, 1.06, 1.44, 1.857, 2.309, 2.782, 3.27, 3.767, 4.278, 4.798, 5.308, 5.851, 6.366,
    6.883, 7.412, 7.964, 8.578,
)  # fmt: skip
