"""The worked case in docs/cases/epidemic.md."""

from ..helpers import ROOT, close, covers, tensor
from ..test_docs import examples


def test_the_module_is_trained_and_the_fit_holds_the_rates():
    names = {}
    for code in examples(ROOT / "docs/cases/epidemic.md"):
        exec(code, names)
    fit, model = names["fit"], names["model"]
    close(fit.theta, [model.infection.item(), model.recovery.item()])
    assert covers(fit.interval(), tensor([0.6, 0.2])) and not fit.warnings and fit.derivatives == "autograd"
