"""Random tables give the right target or our own message, and the harness that shows it works."""

import json
from collections import Counter
from dataclasses import replace

import pytest

from benchmarks import reliability
from oracles import untidy


def test_random_tables():
    verdicts = Counter(untidy.judge(untidy.draw(seed)) for seed in range(600))
    assert verdicts["right target"] > 300
    assert verdicts["refused, though it has a meaning"] < 10


@pytest.mark.parametrize("seed", [14706, 16600])
def test_a_polars_column_of_arrays_is_refused(seed):
    assert untidy.judge(untidy.draw(seed)) == "rightly refused"


def test_a_wrong_target_would_be_caught():
    cases = [untidy.draw(seed) for seed in range(20)]
    one, other, *_ = [case for case in cases if untidy.judge(case) == "right target"]
    for target in (other.target, None):
        with pytest.raises(AssertionError):
            untidy.judge(replace(one, target=target))


def test_the_command_resumes_and_reports_faults(tmp_path, monkeypatch, capsys):
    log = tmp_path / "log"
    arguments = ["--fits", "4", "--jobs", "1", "--log", str(log), "--tables"]
    assert reliability.main([*arguments, "0"]) == 0
    log.write_text(log.read_text() + '\n{"job": ["tab')
    monkeypatch.setattr(reliability, "judge", None)
    monkeypatch.setattr(untidy, "judge", None)
    assert reliability.main([*arguments, "2"]) == 1
    assert "fits 0" not in capsys.readouterr().out
    assert len(json.loads(log.read_text().splitlines()[-1])["result"]["faults"]) == 2
