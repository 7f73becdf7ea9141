import numpy as np
import pytest
from scipy import stats

from hmmtorch.evaluation.intervals import Difference, Tally

N_TRIALS = 1500
# Each gives speakers' error rates, from how hard each one is.
POPULATIONS = {
    "mild": lambda z: stats.beta.ppf(stats.norm.cdf(z), 6, 24),
    "skewed": lambda z: stats.beta.ppf(stats.norm.cdf(z), 1.5, 28),
    "log-normal": lambda z: np.minimum(1, 0.04 * np.exp(0.7 * z)),
}


def tally(errors, totals, seeds="0"):
    errors = np.reshape(errors, (len(seeds), -1))
    rows = (dict(enumerate(zip(x, totals, strict=True))) for x in errors)
    return Tally.of("speakers", dict(zip(seeds, rows, strict=True)))


@pytest.mark.parametrize("rates", POPULATIONS.values(), ids=POPULATIONS)
def test_with_8_speakers_the_interval_covers_the_truth(rates):
    rng, truth = np.random.default_rng(0), rates(stats.norm.ppf(np.arange(0.5, 1e4) / 1e4)).mean()
    totals = rng.integers(100, 220, (N_TRIALS, 8))
    errors = rng.binomial(totals, rates(rng.normal(size=totals.shape)))
    found = np.array([tally(*x).error_rate() for x in zip(errors, totals, strict=True)])
    assert 0.92 <= np.mean((found[:, 1] <= truth) & (truth <= found[:, 2])) <= 0.98


@pytest.mark.parametrize("rates", POPULATIONS.values(), ids=POPULATIONS)
@pytest.mark.parametrize("ratio", [1.0, 0.7])
def test_equal_systems_are_seldom_called_different_and_a_gain_is_covered(rates, ratio):
    """Each system has speakers that suit it, which McNemar's test takes for a difference."""
    rng = np.random.default_rng(1)
    totals = rng.integers(100, 220, (N_TRIALS, 8))
    hardness = 0.9 * rng.normal(size=totals.shape) + 0.19**0.5 * rng.normal(size=(2, *totals.shape))
    old, new = rng.binomial(totals, rates(hardness) * np.array([1, ratio])[:, None, None])
    pairs = [
        Difference.of(tally(x, n), tally(y, n)) for x, y, n in zip(old, new, totals, strict=True)
    ]
    assert 0.92 <= np.mean([x.gain.low <= 1 - ratio <= x.gain.high for x in pairs]) <= 0.99
    clear = np.mean([x.is_clear for x in pairs])
    assert clear <= 0.07 if ratio == 1 else clear > 0.15


def test_with_equal_shares_the_difference_is_the_paired_t_test():
    old, new = np.array([[30, 5, 12, 48, 9, 20], [18, 7, 11, 25, 2, 19]])
    found = Difference.of(tally(old, [100] * 6), tally(new, [100] * 6))
    expected = stats.ttest_rel(new / 100, old / 100).confidence_interval()
    assert found.difference[1:] == pytest.approx(expected)
    assert found.gain.mean == pytest.approx(1 - 82 / 124)


def test_seeds_that_disagree_widen_the_interval():
    steady = tally([10, 20, 30, 40, 50] * 2, [400] * 5, "01").error_rate()
    unsteady = tally([5, 10, 15, 20, 25, 15, 30, 45, 60, 75], [400] * 5, "01").error_rate()
    assert unsteady.low < steady.low < steady.mean == unsteady.mean < steady.high < unsteady.high


@pytest.mark.parametrize(
    ("old", "new", "support"),
    [
        ([40] * 4, [10] * 4, "too few speakers, 4"),
        ([40] * 8, [10] * 8, "support a real difference"),
        ([1] * 5, [0] * 5, "could be chance: 5 are too few speakers"),
        ([0] * 12, [0] * 12, "could be chance."),
    ],
)
def test_what_the_data_support_is_said(old, new, support):
    found = Difference.of(*(tally(x, [100] * len(x)) for x in (old, new)))
    assert support in found.support()
    assert found.difference.low < found.difference.high
