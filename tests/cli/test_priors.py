import numpy as np
import pytest
from scipy import stats

from torchppk.cli.inputs import read_distribution

POINTS = np.linspace(-2, 6, 33)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("norm(-1.25, 2e-1)", stats.norm(-1.25, 0.2)),
        ("Normal(1, scale=2)", stats.norm(1, 2)),
        ("scipy.stats.gamma(2, scale=3)", stats.gamma(2, scale=3)),
        ("truncnorm(0, inf)", stats.halfnorm()),
    ],
)
def test_scipys_distributions(text, expected):
    np.testing.assert_allclose(read_distribution(text).logpdf(POINTS), expected.logpdf(POINTS))


def test_a_mixture():
    mixture = read_distribution("0.25*norm(-1, 0.5) + 0.75*uniform(2, 3)")
    density = 0.25 * stats.norm.pdf(POINTS, -1, 0.5) + 0.25 * ((POINTS >= 2) & (POINTS <= 5))
    np.testing.assert_allclose(np.exp(mixture.logpdf(POINTS)), density)
    np.testing.assert_allclose([mixture.ppf(0.125), mixture.median()], [-1, 3], rtol=1e-6)
    sample = mixture.rvs(size=(4000,), random_state=np.random.default_rng(0))
    assert abs(np.mean(sample > 2) - 0.75) < 0.02 and mixture.support() == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nrom(0, 1)", "Did you mean 'norm'"),
        ("poisson(3)", "no continuous distribution"),
        ("norm(0, -1)", "out of range"),
        ("gamma()", r"gamma\(a, loc, scale\)"),
        ("norm(0, 1", "cannot read"),
        ("0.5*norm() + 0.7*expon()", "sum to 1"),
        ("0.5*norm() + expon()", "needs a positive weight"),
        ("norm() - expon()", "no distribution"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(ValueError, match=message):
        read_distribution(text)


@pytest.mark.parametrize("text", ["open('made', 'w')", "norm(open('made', 'w').write('1'))"])
def test_nothing_is_evaluated(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="--prior"):
        read_distribution(text)
    assert list(tmp_path.iterdir()) == []
