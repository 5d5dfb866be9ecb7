import json
from contextlib import suppress

import pytest


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def result_of(cli):
    """What ``torchppk calibrate`` prints as JSON, which must be valid by the strictest reading."""

    def refuse(word):
        raise AssertionError(f"{word} is no JSON")

    def run(words, *more):
        status, out, err = cli("calibrate", *words.split(), *more, "--json")
        assert status == 0, err
        return json.loads(out, parse_constant=refuse)

    return run


@pytest.fixture
def passed(cli, monkeypatch):
    """The arguments that reach the library. ``meanwhile`` gets the simulator while its workers are there."""

    def run(words, *more, meanwhile=lambda simulator: None):
        seen = {}

        def spy(simulator, x, y, **options):
            seen.update(options, simulator=simulator, x=x, y=y, meanwhile=meanwhile(simulator))
            raise StopIteration

        monkeypatch.setattr("torchppk.cli.calibrate.calibrate", spy)
        with suppress(StopIteration):
            pytest.fail(cli("calibrate", *words.split(), *more)[2])
        return seen

    return run
