"""Run long lists of jobs so that an interruption loses only those under way."""

import hashlib
import json
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from joblib import Parallel, delayed

import icsurv

ROOT = Path(__file__).parents[1]
# These only choose the jobs or judge their results, so a change in them spoils no log.
_READERS = {"shortfalls.py", "studies.py", "verdicts.py"}
_LIBRARIES = ("numpy", "scipy", "pandas", "scikit-learn")


def fingerprint():
    """Of all the code on which a result may depend."""
    digest = hashlib.sha256(repr([version(name) for name in _LIBRARIES]).encode())
    benchmarks = [path for path in ROOT.glob("benchmarks/**/*.py") if path.name not in _READERS]
    package = Path(icsurv.__file__).parent.rglob("*.py")
    for path in sorted([*package, *ROOT.glob("oracles/*.py"), *benchmarks]):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _read(log, code):
    done = {}
    for line in log.read_text().splitlines() if log.exists() else []:
        with suppress(json.JSONDecodeError):  # an interruption can cut a line short
            entry = json.loads(line)
            if entry.get("code") == code:
                done[json.dumps(entry["job"])] = entry["result"]
    return done


def _run(function, job, code):
    return json.dumps({"code": code, "job": job, "result": function(*job)})


def resume(function, jobs, log, n_jobs):
    """The result of ``function(*job)`` for each job, as JSON keeps it.

    The log holds those done. Entries that other code wrote are passed over.
    """
    code = fingerprint()
    done = _read(log, code)
    waiting = [delayed(_run)(function, job, code) for job in jobs if json.dumps(job) not in done]
    with log.open("a") as file:
        for line in Parallel(n_jobs, return_as="generator_unordered")(waiting):
            print(f"\n{line}", file=file, end="", flush=True)
    done = _read(log, code)
    return [done[json.dumps(job)] for job in jobs]
