import csv
import re

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchppk
from experiments.problems import EXACT, PARK, WAVE

from ..helpers import close, decay, decay_data, tensor


def axes(count=1):
    return Figure().subplots(1, count)


def curve(ax, label):
    return tensor(np.array(next(line for line in ax.lines if line.get_label().startswith(label)).get_xydata()))


def test_the_fit_plot_draws_the_data_and_the_predictions(wave_fit):
    ax = wave_fit.plot(axes())
    x, drawn = curve(ax, "corrected").T
    close(drawn, wave_fit.predict(x).mean, rtol=1e-10)
    close(curve(ax, "calibrated")[:, 1], WAVE.simulator(x[:, None], wave_fit.theta), rtol=1e-10)
    close(np.array(ax.collections[-1].get_offsets()), torch.column_stack(WAVE.sample(30, 0)), atol=1e-10)
    close(curve(wave_fit.plot_discrepancy(axes()), "discrepancy")[:, 1], wave_fit.predict(x).discrepancy, rtol=1e-10)


def test_a_slice_through_several_controls(park_fit):
    ax = park_fit.plot(axes(), along="x3", at={"x1": 0.2, "x2": 0.4, "x4": 0.6})
    x, drawn = curve(ax, "calibrated").T
    points = tensor([[0.2, 0.4, value, 0.6] for value in x])
    close(drawn, PARK.simulator(points, park_fit.theta), rtol=1e-10)
    assert ax.get_xlabel() == "x3" and "x1 = 0.2" in ax.get_title()
    with pytest.raises(ValueError, match="along is 'x9'"):
        park_fit.plot(axes(), along="x9")


def test_the_landscape_for_one_two_and_three_parameters(wave_fit, park_fit):
    (ax,) = wave_fit.plot_landscape(axes())
    theta, values = curve(ax, "PPK").T
    close(values, wave_fit.loss(theta[:, None]), rtol=1e-8)
    assert (curve(ax, "PK")[:, 1] < values).all()
    assert [ax.get_title() for ax in park_fit.plot_landscape(axes(2))] == ["PK", "PPK, η = 1"]
    fit = torchppk.calibrate(lambda x, t: decay(x, t) + t[2], *decay_data(), [(0.1, 3), (1, 10), (-1, 1)])
    for ax, estimate in zip(fit.plot_landscape(axes(3)), fit.theta, strict=True):
        theta, profile = curve(ax, "PPK").T
        close(theta[profile.argmin()], estimate, atol=1e-9)


def test_the_draws_and_the_emulator(park_fit):
    assert all(
        sum(bar.get_height() for bar in ax.containers[0]) > 0.99 * len(park_fit.draws())
        for ax in park_fit.plot_draws(axes(2))
    )
    with pytest.raises(ValueError, match="no emulator"):
        park_fit.plot_emulator(axes())
    emulator = EXACT.emulator(30, 0)
    ax = EXACT.calibrate(20, 0, simulator=emulator).plot_emulator(axes())
    close(ax.containers[0].lines[0].get_ydata(orig=False), emulator.leave_one_out().mean, rtol=1e-6)


def test_the_report_is_self_contained_and_names_stay_text(tmp_path):
    x, y = decay_data()
    control, response, parameter = "=cmd|'/c calc'", "<script>alert(1)</script>", r"$\nonsense$ & <b>"
    fit = torchppk.calibrate(
        decay, pd.DataFrame({control: x[:, 0]}), pd.Series(y, name=response), {parameter: (1, 3), "scale": 5}
    )
    fit.report(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page + fit._repr_html_() and "&lt;script&gt;" in page
    assert page.index("95% interval") < page.index("lower bound") < page.index("<img")
    assert re.findall(r'(?:src|href)="([^:"]*)', page).count("data") == page.count("<img") > 8
    with (tmp_path / "predictions.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header[:2] == ["'" + control, response + "_mean"]
    close([float(row[1]) for row in rows], fit.predict(x).mean, rtol=1e-12)
