"""Renaming, reordering, recasing and rescaling the inputs leaves the answer the same."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchppk

from .helpers import close

CONTROLS, PARAMETERS, RESPONSES = ["time", "feed rate", "metal"], ["decay rate", "gain"], ["left over", "heat"]
BOUNDS = {"decay rate": (0.1, 2.0), "gain": (0.5, 4.0)}
SCALES = {"left over": 1.0, "heat": 2.0}


def physics(time, feed, is_tin, rate, gain):
    return gain * torch.exp(-rate * time) * (1 + 0.3 * is_tin), gain * feed + rate * time


def field():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": rng.uniform(0, 3, 24), "feed rate": rng.uniform(1, 2, 24)})
    table["metal"] = ["iron", "tin"] * 12
    inputs = (torch.tensor(column.to_numpy(float)) for column in (table.time, table["feed rate"], table.metal == "tin"))
    left, heat = (values.numpy() for values in physics(*inputs, 0.7, 2.0))
    table["left over"] = left + 0.1 * np.sin(2 * table.time) + rng.normal(0, 0.02, 24)
    table["heat"] = heat + 0.1 * table["feed rate"] ** 2 + rng.normal(0, 0.02, 24)
    table.loc[table.time > 2.5, "heat"] = np.nan
    return table


class Disguise:
    """The same problem in other words, orders and units. With no ``changes`` it is the problem itself."""

    def __init__(self, seed=0, changes=()):
        self.rng, self.changes = np.random.default_rng(seed), changes
        names = CONTROLS + PARAMETERS + RESPONSES
        others = self.rng.permutation(["a b", "c d", "e f", "g h", "i j", "k l", "m n"]).tolist()
        self.names = dict(zip(names, others if "rename" in changes else names, strict=True))
        self.units = {name: 10 ** self.rng.uniform(-5, 5) if "rescale" in changes else 1.0 for name in names}

    def spell(self, name):
        """Each time in another way."""
        name = self.names[name]
        if "recase" not in self.changes:
            return name
        letters = [letter.upper() if self.rng.random() < 0.5 else letter for letter in name]
        return "".join(letters).replace(" ", self.rng.choice(["", "_", "  "]))

    def order(self, items):
        return [items[i] for i in self.rng.permutation(len(items))] if "reorder" in self.changes else list(items)

    def table(self, table, names):
        columns = {name: table[name] if name == "metal" else table[name] * self.units[name] for name in names}
        return pd.DataFrame({self.spell(name): columns[name] for name in self.order(names)})

    def simulator(self):
        keys = {name: self.spell(name) for name in self.names}
        outputs, units = self.order(RESPONSES), self.units

        def simulate(x, theta):
            time, feed = (x[keys[name]] / units[name] for name in CONTROLS[:2])
            rate, gain = (theta[keys[name]] / units[name] for name in PARAMETERS)
            values = dict(zip(RESPONSES, physics(time, feed, x[keys["metal"]], rate, gain), strict=True))
            return {keys[name]: values[name] * units[name] for name in outputs}

        return simulate

    def answer(self):
        """θ̂ and a prediction, in the first order and units."""
        table = field()
        table = table.loc[self.order(table.index)]
        parameters = self.order(PARAMETERS)
        bounds = {self.spell(name): np.array(BOUNDS[name]) * self.units[name] for name in parameters}
        scales = {self.spell(name): SCALES[name] * self.units[name] for name in self.order(RESPONSES)}
        responses = self.order(RESPONSES)
        y = pd.concat([self.table(table, [name]) for name in responses], axis=1)
        fit = torchppk.calibrate(self.simulator(), self.table(table, CONTROLS), y, bounds, scales=scales)
        mean = fit.predict(self.table(field(), CONTROLS).iloc[3]).mean[0]
        found = dict(zip(parameters + responses, fit.theta.tolist() + mean.tolist(), strict=True))
        return [found[name] / self.units[name] for name in PARAMETERS + RESPONSES]


@pytest.fixture(scope="module")
def plain_answer():
    answer = Disguise().answer()
    close(answer[:2], [0.7, 2.1], atol=0.1)
    return answer


EVERY_CHANGE = ("rename", "reorder", "recase", "rescale")


@pytest.mark.parametrize(("seed", "changes"), [*enumerate([change] for change in EVERY_CHANGE), (4, EVERY_CHANGE)])
def test_a_disguise_leaves_the_answer_alone(plain_answer, seed, changes):
    close(Disguise(seed, changes).answer(), plain_answer, rtol=1e-3)
