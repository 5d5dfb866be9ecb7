"""Speed, as ratios to a baseline timed in the same process. Run it while the machine is otherwise idle."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import gpytorch
import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import Tensor

import torchppk

from .harness import Study, alone, options
from .problems import EXACT, PARK, WIDE, borehole
from .spot_weld import BOUNDS, CONTROLS, DOMAIN, read_welds

Row = tuple[str, float, float, str]
"""The work, its seconds, the baseline's seconds, and the target or a remark."""

_TIME_STEPS = 50
_HEATED_CELLS = 5  # about how far from the edge the heat gets in those steps


class StockGP(gpytorch.models.ExactGP):
    def __init__(self, x: Tensor, y: Tensor) -> None:
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5, ard_num_dims=x.shape[1]))

    def forward(self, x: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def stock_fit(x: Tensor, y: Tensor, steps: int) -> None:
    y = (y - y.mean()) / y.std()
    model = StockGP(x, y).to(x)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    with gpytorch.settings.max_cholesky_size(10**6), gpytorch.settings.fast_computations(False, False, False):
        for _ in range(steps):
            optimizer.zero_grad()
            (-objective(model(x), y)).backward()
            optimizer.step()


def dense_losses(x: Tensor, y: Tensor, thetas: Tensor, kernel: Any, lam: float, rule: torchppk.Quadrature) -> Tensor:
    """The PK loss by a Cholesky factorisation for each θ. The kernel matrices are computed once."""
    nodes, weights = rule.nodes.to(x), rule.weights.to(x)
    ridge = len(x) * lam * torch.eye(len(x)).to(x)
    own, cross, inner = kernel(x).to_dense() + ridge, kernel(x, nodes).to_dense(), kernel(nodes).to_dense()
    values = []
    for theta in thetas:
        g, at_data = (torch.func.jacfwd(partial(PARK.simulator, points))(theta) for points in (nodes, x))
        loads = weights[:, None] * g
        a, h, r = at_data @ torch.linalg.inv(g.T @ loads), cross @ loads, y - PARK.simulator(x, theta)
        matrix = torch.addmm(own, torch.cat([a @ (loads.T @ inner @ loads) - h, -a], 1), torch.cat([a, h], 1).T)
        values.append(
            lam * torch.linalg.solve_triangular(torch.linalg.cholesky(matrix), r[:, None], upper=False).square().sum()
        )
    return torch.stack(values)


def plate(x: Tensor, thetas: Tensor, cells: int) -> Tensor:
    """The temperature (B, n) along a square plate that is heated at one edge and loses heat, by explicit steps."""
    diffusivity, loss = thetas.T[..., None, None]
    heat = thetas.new_zeros(len(thetas), cells, cells)
    for _ in range(_TIME_STEPS):
        around = torch.nn.functional.pad(torch.nn.functional.pad(heat, (1, 1, 0, 1)), (0, 0, 1, 0), value=1.0)
        neighbours = around[:, 2:, 1:-1] + around[:, :-2, 1:-1] + around[:, 1:-1, 2:] + around[:, 1:-1, :-2]
        heat = heat + diffusivity * (neighbours - 4 * heat) - loss * heat / _TIME_STEPS
    place = x[:, 0] * min(cells - 1, _HEATED_CELLS)
    cell, middle = place.long(), heat[..., cells // 2]
    return torch.lerp(middle[:, cell], middle[:, cell + 1], place - cell)


def largest_run(n: int, device: str) -> dict[str, Any]:
    """Time the calibration of ``n`` points, with its interval."""
    (x, y), start = PARK.sample(n, 0, "uniform"), time.perf_counter()
    torchppk.calibrate(PARK.simulator, x, y, PARK.bounds, PARK.domain, device=device, progress=False).interval()
    return {"seconds": time.perf_counter() - start}


class Bench:
    def __init__(self, device: str, quick: bool) -> None:
        self.device, self.quick, self.steps = device, quick, 2 if quick else 100

    def time(self, work: Callable[[], Any]) -> float:
        start = time.perf_counter()
        work()
        if self.device.startswith("cuda"):
            torch.cuda.synchronize()
        return time.perf_counter() - start

    def median(self, repeats: int, *works: Callable[[int], Any]) -> list[float]:
        """Each work takes a seed. They take turns, so that a change in the machine's speed hits them all."""
        rounds = [[self.time(partial(work, seed)) for work in works] for seed in range(1 if self.quick else repeats)]
        return [statistics.median(times) for times in zip(*rounds, strict=True)]

    def sample(self, n: int, seed: int = 0) -> tuple[Tensor, Tensor]:
        x, y = PARK.sample(n, seed)
        return x.to(self.device), y.to(self.device)

    def calibration(self, n: int, repeats: int, target: float) -> Iterator[Row]:
        fits = []
        ours, interval, stock = self.median(
            repeats,
            lambda seed: fits.append(PARK.calibrate(n, seed, device=self.device)),
            lambda _: fits[-1].interval(),
            lambda seed: stock_fit(*self.sample(n, seed), self.steps),
        )
        yield f"calibrate, n = {n:,}, against a stock GP", ours, stock, f"at most {target}"
        yield f"interval, n = {n:,}, against that calibrate", interval, ours, "at most 1"

    def batch(self, n: int, count: int) -> Iterator[Row]:
        (x, y), kernel = self.sample(n), torchppk.MaternKernel(2.5).to(self.device, torch.float64)
        rule, thetas = (
            torchppk.Quadrature.gauss(PARK.domain, 5),
            10 * torch.from_numpy(qmc.Sobol(2, rng=0).random(count)).to(x) - 5,
        )
        loss = torchppk.PPKLoss(PARK.simulator, x, y, PARK.bounds, kernel=kernel, lam=1e-4, quadrature=rule)
        with torch.no_grad():
            ours, dense = self.median(
                3, lambda _: loss(thetas), lambda _: dense_losses(x, y, thetas, kernel, 1e-4, rule)
            )
        yield f"the loss at {count} θ, n = {n:,}, against dense Cholesky", ours, dense, "at most 0.02"

    def large(self, n: int) -> Iterator[Row]:
        works = [partial(PARK.calibrate, size, device=self.device) for size in (n, n // 10)]
        ours, tenth = self.median(3, *works)
        yield f"calibrate, n = {n:,}, against n = {n // 10:,}", ours, tenth, "at most 12"

    def largest(self, n: int) -> Iterator[Row]:
        seconds, memory = alone(largest_run, n, self.device).values()
        yield f"calibrate and interval, n = {n:,}", seconds, np.nan, f"at most 65 s and 2.5 GB; {memory:.2f} GB"

    def emulator(self, runs: int, baseline: bool) -> Iterator[Row]:
        x, test = (torch.from_numpy(qmc.LatinHypercube(8, rng=m).random(m)).to(self.device) for m in (runs, 1000))
        y, made = borehole(x), []
        works: list[Callable[[int], Any]] = [lambda _: made.append(torchppk.GPEmulator.fit(x[:, :4], x[:, 4:], y))]
        ours, stock = [*self.median(3, *works, *[lambda _: stock_fit(x, y, self.steps)] * baseline), np.nan][:2]
        rmse = (made[0].predict(test[:, :4], test[:, 4:]).mean - borehole(test)).square().mean().sqrt()
        yield (
            f"emulator, {runs:,} borehole runs" + ", against a stock GP" * baseline,
            ours,
            stock,
            "at most 0.5; " * baseline + f"RMSE {rmse:.2g}",
        )

    def wide(self, n: int) -> Iterator[Row]:
        fits = []
        ours, interval = self.median(
            3, lambda s: fits.append(WIDE.calibrate(n, s, device=self.device)), lambda _: fits[-1].interval()
        )
        yield (
            f"calibrate, q = 10, d = 8, n = {n}",
            ours,
            np.nan,
            f"largest error {(fits[0].theta.cpu() - WIDE.theta).abs().max():.2g}",
        )
        yield "its interval, against that calibrate", interval, ours, ""

    def spot_weld(self, folder: Path) -> Iterator[Row]:
        (field, runs), found = read_welds(folder), {}

        def ours(seed: int) -> None:
            emulator = torchppk.GPEmulator.fit(runs[CONTROLS], runs[["tuning"]], runs["diameter"], device=self.device)
            fit = torchppk.calibrate(
                emulator,
                field[CONTROLS],
                field["diameter"],
                BOUNDS,
                DOMAIN,
                seed=seed,
                device=self.device,
                progress=False,
            )
            found["ours"] = fit.theta.tolist() + fit.interval()[0].tolist()

        def theirs(seed: int) -> None:
            from .peers import surmise_spot_weld

            found["surmise"] = np.quantile(surmise_spot_weld(field, runs, seed), [0.5, 0.025, 0.975]).tolist()

        seconds = self.median(3, ours, theirs)
        remark = "; ".join("{}: {:.2f} ({:.2f} to {:.2f})".format(name, *values) for name, values in found.items())
        yield "spot weld: emulator, θ and interval, against surmise", seconds[0], seconds[1], remark

    def step(self) -> Iterator[Row]:
        """One step of Adam on the loss, and one on the mean squared error of the same simulator."""
        x, y = (tensor.to(self.device) for tensor in EXACT.sample(30, 0))
        loss = torchppk.PPKLoss(EXACT.simulator, x, y, EXACT.bounds, theta0=[1, 4])
        theta = loss.theta.detach().clone().requires_grad_()

        def train(value: Callable[[], Tensor], parameter: Tensor, _: int) -> None:
            optimizer = torch.optim.Adam([parameter], 0.01)
            for _ in range(self.steps):
                optimizer.zero_grad()
                value().backward()
                optimizer.step()

        squares = partial(train, lambda: (EXACT.simulator(x, theta) - y).square().mean(), theta)
        ours, plain = self.median(7, partial(train, loss, loss.raw_theta), squares)
        yield f"{self.steps} steps of Adam, n = 30, against the mean squared error", ours, plain, "at most 15"

    def against_cpu(self) -> Iterator[Row]:
        """Work that a GPU should win, with the CPU's time as the baseline."""
        cells, runs, n = (6, 40, 300) if self.quick else (128, 4000, 100_000)
        inputs = torch.from_numpy(qmc.LatinHypercube(8, rng=0).random(runs))
        sensors, heat = torch.linspace(0.1, 0.9, 30, dtype=torch.float64)[:, None], partial(plate, cells=cells)
        readings = heat(sensors, sensors.new_tensor([[0.1, 1.0]]))[0] + 0.005 * torch.sin(99 * sensors[:, 0])

        def heated_plate(device: str, _: int) -> None:
            arguments = torchppk.Batched(heat), sensors, readings, [(0.01, 0.2), (0, 5)]
            torchppk.calibrate(*arguments, device=device, progress=False).interval()

        def emulator(device: str, _: int) -> None:
            torchppk.GPEmulator.fit(inputs[:, :4], inputs[:, 4:], borehole(inputs), device=device)

        works: dict[str, Callable[[str, int], Any]] = {
            f"a Batched heat equation on {cells} × {cells} cells, with the interval": heated_plate,
            f"emulator, {runs:,} borehole runs": emulator,
            f"calibrate, n = {n:,}": lambda device, seed: PARK.calibrate(n, seed, device=device),
        }
        for name, work in works.items():
            there, on_cpu = self.median(1, partial(work, self.device), partial(work, "cpu"))
            yield f"{name}, against the CPU", there, on_cpu, ""

    def rows(self, welds: Path | None) -> Iterator[Row]:
        quick = self.quick
        PARK.calibrate(20, 0, device=self.device).interval()  # the first call of anything loads code
        stock_fit(*self.sample(20), 2)
        yield from self.calibration(30 if quick else 100, 15, 0.35)
        yield from self.step()
        yield from self.batch(*((50, 8) if quick else (1000, 256)))
        yield from self.emulator(40 if quick else 400, baseline=True)
        yield from self.large(300 if quick else 100_000)
        if not quick:
            yield from self.calibration(1000, 3, 0.2)
            yield from self.emulator(2000, baseline=False)
            yield from self.wide(200)
            yield from self.largest(1_000_000)
        if welds:
            yield from self.spot_weld(welds)


def main(argv: Sequence[str] | None = None) -> None:
    parser = options(__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--welds", type=Path, help="the folder of the spot-weld tables, to time surmise on them")
    parser.add_argument("--against-cpu", action="store_true", help="time only the work that a GPU should win")
    arguments = parser.parse_args(argv)
    study = Study("benchmark", arguments)
    bench = Bench(arguments.device, arguments.quick)
    rows = bench.against_cpu() if arguments.against_cpu else bench.rows(arguments.welds)
    table = pd.DataFrame(rows, columns=["work", "seconds", "baseline", "target, remarks"])
    table.insert(3, "ratio", table["seconds"] / table["baseline"])
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {arguments.device}")
    study.table("times", table)


if __name__ == "__main__":
    main()
