"""What is known to fall short in the grid or in the check of coverage. Anything else is new.

A pattern is matched against the line that describes a fault. Mend a fault before you list it here.
"""

import re
from typing import NamedTuple


class Shortfall(NamedTuple):
    pattern: str
    reason: str
    manual: str


KNOWN = [
    Shortfall(
        r"(gamma frailty .* frailty_variance 1|^Current status . Additive .* curves \d) . bias",
        "Maximum likelihood is biased in small samples. The limits cover all the same.",
        "validation.md#known-shortfalls",
    ),
    Shortfall(
        r"survey \| Illness-death, sieve \| .* "
        r"(effects \d \| coverage|all \| mean coverage|states [78] \| bias)",
        "With one visit each, a sieve's many free rates pass their noise on to other estimates.",
        "validation.md#known-shortfalls",
    ),
    Shortfall(
        r"smooth recovery \| .* \| occupancy 7 \| standard error 1\.",
        "Nobody is ill at time 0, so limits from that state and time allow for any early recovery.",
        "validation.md#known-shortfalls",
    ),
]


def report(faults):
    """Print the faults, and return the exit status: 1 if any is new."""
    is_new = False
    for fault in faults:
        known = next((entry for entry in KNOWN if re.search(entry.pattern, fault)), None)
        print(f"New: {fault}" if known is None else f"Known, see docs/{known.manual}: {fault}")
        is_new |= known is None
    return int(is_new)
