"""Run refits through joblib, on whatever back end is configured, and report progress."""

import sys
import time
from collections.abc import Iterable
from typing import Any, Self

from joblib import Parallel


class Workers:
    """Calls inside one ``with`` block share their processes and memory maps."""

    def __init__(self, n_jobs: int | None, verbose: int) -> None:
        self._parallel, self._verbose = Parallel(n_jobs=n_jobs), verbose

    def __enter__(self) -> Self:
        self._parallel.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._parallel.__exit__(*error)

    def run(self, label: str, jobs: Iterable[Any]) -> list[Any]:
        """Return the results of some `joblib.delayed` calls, in order."""
        if not self._verbose:
            return self._parallel(jobs)
        # Not every back end can yield results as they come, so the jobs go out in ten rounds.
        waiting, results, start = list(jobs), [], time.perf_counter()
        size = max(-(-len(waiting) // 10), 1)
        for first in range(0, len(waiting), size):
            results += self._parallel(waiting[first : first + size])
            seconds = time.perf_counter() - start
            print(f"{label}: {len(results)} of {len(waiting)} in {seconds:.1f} s", file=sys.stderr)
        return results
