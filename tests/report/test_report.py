import csv
import json
import re

import matplotlib
import pandas as pd
import pytest

import torchppk
from torchppk.report import page as section
from torchppk.report import summary

from ..helpers import close, decay, decay_data


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    x, y = decay_data()
    control, response, parameter = "=cmd|'/c calc'", "<script>alert(1)</script>", r"$\nonsense$ & <b>"
    fit = torchppk.calibrate(
        decay, pd.DataFrame({control: x[:, 0]}), pd.Series(y, name=response), {parameter: (1, 3), "scale": 5}
    )
    with matplotlib.rc_context({"font.size": 31}):
        fit.report(tmp_path)
        assert matplotlib.rcParams["font.size"] == 31
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page + fit._repr_html_() and "&lt;script&gt;" in page
    assert page.index("95% interval") < page.index("lower bound") < page.index("<img")
    assert re.findall(r'(?:src|href)="([^:"]*)', page).count("data") == page.count("<img") > 8
    with (tmp_path / "predictions.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:2] == ["'" + control, response + "_mean"]
    close([float(row[1]) for row in rows], fit.predict(x).mean, rtol=1e-12)
    assert re.findall("<h2>(.*)</h2>", page) == [
        "How well it fits", "Data and prediction", "Discrepancy", "Residuals", "Uncertainty of the parameters",
        "Which parameters the data can see", "Loss landscape", "How it was computed",
    ]  # fmt: skip


def test_costly_parts_are_left_out_and_tables_keep_labels_and_open_bounds(wear_fit, tmp_path, monkeypatch):
    monkeypatch.setattr(section, "SECONDS", 1e-12)
    wear_fit.report(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    left_out = re.findall("Left out: (.*?), which", page)
    assert left_out == ["the bands of the simulator and its discrepancy", "the Sobol indices", "the landscape"]
    result = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert result["bounds"]["rate"] == [0, None]
    table = pd.read_csv(tmp_path / "predictions.csv")
    assert table[["day", "metal"]][:2].to_numpy().tolist() == [["2021-03-01", "'=brass"], ["2021-03-02", "steel"]]


def test_a_rival_has_one_row_and_the_number_of_its_warning():
    fit = torchppk.calibrate(lambda x, t: decay(x, [t[0] ** 2, 5]), *decay_data(), {"root": (-2, 2)})
    (value,) = set(re.findall(r"root = (\S+)", repr(fit)))
    assert re.search(rf"rival minimum +root = {value} \(loss .*, \d+% of the draws\)", repr(fit))
    assert f"A rival minimum at root = {value} " in repr(fit) and repr(fit).count("root = ") == 2


def test_the_summary_of_sixty_responses_stays_short(wave_fit):
    noise = {f"sensor {i}": 0.1 + i for i in range(60)}
    remarks = {f"noise form of {name}": "even" for name in noise} | {"noise form of sensor 7": "serial; 0.5\x1b[2J"}
    result = wave_fit.to_dict() | {"noise": noise, "lam": noise, "remarks": remarks, "warnings": ["a\x1b[2J"]}
    text = summary.as_text(result)
    assert len(text.splitlines()) < 20 and max(map(len, text.splitlines())) < 120 and "\x1b" not in text
    for words in ("of 60 responses", "0.1 (sensor 0) to 59.1 (sensor 59)", "even (59 responses)", "serial (sensor 7)"):
        assert words in text


def test_a_comparison_of_many_parameters_gives_each_a_row():
    theta = {f"k{i}": float(i) for i in range(30)}
    result = {"theta": theta, "interval": None, "warnings": [], "misfit": 0.5}
    lines = summary.comparison_text({"ko": result, "sgp": result}).splitlines()
    assert lines[0].split() == ["method", "ko", "sgp"] and lines[59].split() == ["k29", "29", "29"]


def test_bounds_keep_the_figures_that_were_typed(wave_fit):
    for bounds, shown in (([0, 1234567.5], "0 to 1234567.5"), ([1 / 3, 3], "0.333333 to 3")):
        assert f" {shown}\n" in summary.as_text(wave_fit.to_dict() | {"bounds": {"rate": bounds}})
