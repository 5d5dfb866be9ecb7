import json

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
