"""Run long lists of jobs so that an interruption loses only those under way."""

import json
from contextlib import suppress

from joblib import Parallel, delayed


def _read(log):
    done = {}
    for line in log.read_text().splitlines() if log.exists() else []:
        with suppress(json.JSONDecodeError):  # an interruption can cut a line short
            entry = json.loads(line)
            done[tuple(entry["job"])] = entry["result"]
    return done


def _run(function, job):
    return json.dumps({"job": job, "result": function(*job)})


def resume(function, jobs, log, n_jobs):
    """The result of ``function(*job)`` for each job, as JSON keeps it. The log holds those done."""
    done = _read(log)
    waiting = [delayed(_run)(function, job) for job in jobs if job not in done]
    with log.open("a") as file:
        for line in Parallel(n_jobs, return_as="generator_unordered")(waiting):
            print(f"\n{line}", file=file, end="", flush=True)
    done = _read(log)
    return [done[job] for job in jobs]
