"""Each study runs in its quick mode and writes what it promises."""

from importlib import import_module

import pandas as pd
import pytest

STUDIES = {
    "accuracy": (2, 0),
    "coverage": (3, 0),
    "random_study": (2, 0),
    "first_example": (4, 2),
    "park": (2, 2),
    "theory": (3, 1),
    "large_n": (2, 0),
    "sequential": (1, 0),
    "curves": (1, 0),
    "emulation": (1, 0),
    "specimens": (1, 0),
    "benchmark": (1, 0),
}


def written(folder):
    tables = [pd.read_csv(path) for path in folder.glob("*.csv")]
    assert all(len(table) for table in tables)
    return len(tables), len(list(folder.glob("*.png")))


@pytest.mark.parametrize("name", STUDIES)
def test_quick_mode(name, tmp_path):
    import_module(f"experiments.{name}").main(["--quick", "--out", str(tmp_path)])
    assert written(tmp_path) == STUDIES[name]


def test_the_study_of_failed_runs(tmp_path):
    import_module("experiments.ensembles").main(["--quick", "--tables", "failures", "--out", str(tmp_path)])
    assert written(tmp_path) == (1, 0)


def test_the_benchmark_of_a_device_against_the_cpu(tmp_path):
    import_module("experiments.benchmark").main(["--quick", "--against-cpu", "--out", str(tmp_path)])
    assert len(pd.read_csv(tmp_path / "benchmark-times.csv").dropna(subset="ratio")) == 3


def test_the_spot_weld_study(data, tmp_path):
    import_module("experiments.spot_weld").main([str(data / "spotweld"), "--quick", "--out", str(tmp_path)])
    assert written(tmp_path) == (2, 1)


def test_the_search_study(data, tmp_path):
    import_module("experiments.search").main([str(data), "--quick", "--out", str(tmp_path)])
    assert written(tmp_path) == (1, 0)


def test_the_study_of_calls(data, tmp_path):
    import_module("experiments.calls").main([str(data), "--quick", "--out", str(tmp_path)])
    assert written(tmp_path) == (1, 0)


def test_the_hymod_study(data, tmp_path):
    import_module("experiments.hymod").main([str(data), "--quick", "--out", str(tmp_path)])
    assert written(tmp_path) == (2, 0)
    assert pd.read_csv(tmp_path / "hymod-estimates.csv")["holds SciPy's"].all()
