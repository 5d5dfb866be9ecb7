import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import dates
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

import torchppk
from experiments.problems import EXACT, PARK, WAVE

from ..helpers import BOUNDS, close, decay, decay_data, tensor
from .helpers import axes, collection, curve, dots, texts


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


def test_the_legend_lies_between_the_axes_and_their_title(park_fit):
    ax = park_fit.plot(axes(2)[0])
    FigureCanvasAgg(ax.figure).draw()
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.y1 <= legend.y0 + 1e-6 and legend.y1 <= ax.title.get_window_extent().y0
    assert ax.title.get_window_extent().y1 <= ax.figure.bbox.y1


def test_residuals_with_an_outlier_ringed():
    x, y = decay_data()
    y[7] += 1
    fit = torchppk.calibrate(decay, x, y, BOUNDS)
    predicted = fit.predict(x).mean
    for ax, places in zip(fit.plot_residuals(axes(3)), [x[:, 0], predicted, torch.arange(30)], strict=True):
        expected = torch.column_stack([places, y - predicted])
        close(np.array(ax.collections[0].get_offsets()), expected, atol=1e-10)
        close(dots(ax, "outlier"), expected[7:8], atol=1e-10)


def test_the_prior_is_drawn_alone_and_in_pairs_even_without_the_simulator(tmp_path):
    prior = stats.norm(5, 0.02)
    torchppk.calibrate(decay, *decay_data(), BOUNDS, prior={"scale": prior}).save(tmp_path / "fit.ppk")
    fit = torchppk.load(tmp_path / "fit.ppk")
    ax = fit.plot_draws(axes(2))[1]
    values, counts = curve(ax, "prior").T
    close(counts, len(fit.draws()) * ax.containers[0][0].get_width() * prior.pdf(values), rtol=1e-3)
    pair = fit.plot_pairs(axes(4), parameters=["scale", 0])[2]
    close(dots(pair, "draws"), fit.draws()[:1000].flip(1))
    close(dots(pair, "prior")[:, 0].std(), 0.02, rtol=0.1)
    assert (pair.get_xlabel(), pair.get_ylabel()) == ("scale", "rate")


def test_curves_are_drawn_with_their_own_runs():
    rng, times = np.random.default_rng(0), np.linspace(0, 3, 7)
    size, rate = np.repeat([1.0, 2.0], 8), rng.uniform(0.3, 1.2, 16)
    runs = size[:, None] * np.exp(-rate[:, None] * times)
    emulator = torchppk.GPEmulator.fit({"size": size}, {"rate": rate}, runs, along={"t": times})
    x = pd.DataFrame({"t": np.tile(times, 2), "size": np.repeat([1.0, 2.0], 7)})
    fit = torchppk.calibrate(emulator, x, x["size"] * np.exp(-0.7 * x["t"]) + rng.normal(0, 0.01, 14))
    ax = fit.plot(axes(), along="t", at={"size": 2})
    close(np.array(collection(ax, "runs").get_segments())[..., 1], runs[8:], atol=1e-12)
    assert len(dots(ax, "measured")) == len(dots(ax, "measured, moved here")) == 7
    ax = fit.plot_emulator(axes())
    drawn = ax.containers[0].lines[0].get_xydata()
    close(drawn, np.column_stack([runs.ravel(), emulator.leave_one_out().mean.flatten()]), rtol=1e-9)
    squared = np.square(drawn[:, 0] - drawn[:, 1]).mean()
    assert ax.get_title() == f"leave-one-out RMSE {squared**0.5:.3g}, R² {1 - squared / runs.var(0).mean():.3f}"


def test_with_no_controls_each_response_has_a_row():
    rng, times = np.random.default_rng(0), np.array([0.5, 1, 2])
    rate = rng.uniform(0.3, 1.2, (12, 1))
    runs = pd.DataFrame(np.exp(-rate * times), columns=["early", "middle", "late"])
    y = pd.Series(np.exp(-0.7 * times) + [0.01, -0.01, 0], index=runs.columns)[::-1]
    fit = torchppk.calibrate(torchppk.GPEmulator.fit(None, rate, runs), None, y, noise=0.01)
    ax, simulated = fit.plot(axes()), fit.predict(None).simulator
    assert texts(ax.get_yticklabels()) == ["late", "middle", "early"]
    close(dots(ax, "measured")[:, 0], y.tolist())
    close(curve(ax, "calibrated")[:, 0], simulated)
    close(collection(ax, "range of the runs").get_segments()[0][:, 0], [runs["late"].min(), runs["late"].max()])
    close(dots(fit.plot_discrepancy(axes()), "measured")[:, 0], (tensor(y.tolist()) - simulated) / 0.01, rtol=1e-6)
    close(fit.plot_emulator(axes(), response="late").containers[0].lines[0].get_xydata()[:, 0], runs["late"].tolist())


def test_labels_dates_and_each_responses_own_domain(wear_fit):
    ax = wear_fit.plot(axes(), along="metal", at={"day": "2021-03-11"})
    assert texts(ax.get_xticklabels()) == ["=brass", "steel"] and ax.get_title() == "at day = 2021-03-11"
    for response, last in (("wear", "2021-03-24"), ("heat", "2021-03-12")):
        ax = wear_fit.plot(axes(), along="day", at={"metal": "steel"}, response=response)
        close(curve(ax, "calibrated")[[0, -1], 0], dates.date2num(pd.to_datetime(["2021-03-01", last])), atol=1e-6)


def test_an_outlier_is_ringed_in_its_own_response_alone(wear_fit):
    assert dots(wear_fit.plot_residuals(axes(4), response="wear")[3], "outlier")[:, 0].tolist() == [5]
    assert "outlier" not in texts(wear_fit.plot(axes(), response="heat").get_legend().get_texts())


def test_a_simulator_with_a_memory_is_drawn_at_the_measured_rows():
    def store(x, theta):
        return theta[0] * x[:, 0].cumsum(0)

    rng = np.random.default_rng(0)
    x = tensor(rng.choice([0.0, 1.0, 3.0], (15, 1)))
    fit = torchppk.calibrate(store, x, store(x, [2]) + tensor(rng.normal(0, 0.1, 15)), [(0, 5)], domain="measured")
    close(curve(fit.plot(axes(), along="row"), "calibrated")[:, 1], store(x, fit.theta), rtol=1e-10)
    close(curve(fit.plot(axes()), "calibrated")[:, 0], x[:, 0].sort().values)
