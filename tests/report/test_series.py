"""Long series, drawn across the page."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from scipy.signal import lfilter

import torchppk
from torchppk.report.page import data_sections

from ..helpers import close, decay, decay_data
from .helpers import axes, collection, curve, dots


def tank(x, theta):
    return lfilter([theta[0]], [1, theta[0] - 1], np.asarray(x)[:, 1])


def series_fit(n):
    """Daily flow, which was not measured during a warm-up or for a later tenth of the time."""
    rng, day = np.random.default_rng(0), np.arange(n)
    x = pd.DataFrame({"day": pd.date_range("2000-01-01", periods=n), "rain": rng.gamma(0.5, 2, n)})
    is_unmeasured = (day < 20) | (day * 10 // n == 7)
    y = np.ma.array(tank(np.c_[day, x["rain"]], [0.3]) + rng.normal(0, 0.01, n), mask=is_unmeasured)
    noise = torchppk.Noise(serial=False, proportional=False)
    fit = torchppk.calibrate(tank, x, y, [(0.05, 0.9)], "measured", noise=noise, method="ls")
    return fit, dates.date2num(x["day"]), y, tank(np.c_[day, x["rain"]], fit.theta.tolist())


def wide_images(fit):
    page = next(data_sections(fit._subject(fit.to_dict())))
    return [title for title, width in re.findall(r'alt="(.*?)" width="(\d+)"', page) if int(width) > 1000]


def test_every_measured_row_is_drawn_and_lines_break_at_a_gap():
    fit, days, y, simulated = series_fit(300)
    ax = fit.plot(axes())
    close(dots(ax, "measured"), np.c_[days, y.data][~y.mask], atol=1e-9)
    line = curve(ax, "calibrated")
    is_break = line[:, 1].isnan()
    assert is_break.sum() == 1
    close(line[~is_break], np.c_[days, simulated][~y.mask], atol=1e-9)
    close(dots(fit.plot_discrepancy(axes()), "measured − simulator")[:, 1], (y - simulated).compressed(), atol=1e-9)
    assert wide_images(fit) == ["y along day, at the measured rows"]


def test_the_outline_of_a_longer_series_keeps_its_peaks():
    fit, _, y, simulated = series_fit(6000)
    ax = fit.plot(axes())
    corners = np.concatenate([path.vertices for path in collection(ax, "measured").get_paths()])
    close([corners[:, 1].min(), corners[:, 1].max()], [y.min(), y.max()], atol=1e-9)
    upper = ax.lines[-1].get_ydata()
    assert len(upper) <= 251 and np.nanmax(upper) == pytest.approx(simulated[~y.mask].max())
    assert [title.split(", ")[1] for title in wide_images(fit)] == [
        "the outline of 5,380 rows",
        "a close-up of the middle 400 rows",
    ]


@pytest.mark.parametrize(("end", "points"), [(3, 200), (6, 80)])
def test_a_domain_that_reaches_past_the_rows_is_drawn_whole(end, points):
    fit = torchppk.calibrate(decay, *decay_data(200), [(0.1, 3), 5], [(0, end)], method="ls")
    close(curve(fit.plot(axes()), "calibrated")[:, 0], np.linspace(0, end, points), atol=1e-12)
