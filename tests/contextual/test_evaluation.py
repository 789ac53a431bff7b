import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchbandit as tb
from tests.contextual.support import ARMS, build, seeded, taught, uniform_log
from torchbandit.contextual import evaluate
from torchbandit.contextual.evaluation import _interval

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class BySign:
    """Arm 0 where the first feature is above 0, and otherwise arm 1. It knows only NumPy."""

    def probabilities(self, contexts):
        return np.eye(ARMS)[(np.asarray(contexts)[:, 0] <= 0).astype(int)]


def test_intervals_cover_a_known_value_and_beat_plain_weighting():
    # Arms 0 and 1 have means 3 + x and 3 - x, so the rule's is 3 + E|x|.
    truth, random, covered, ratios = 3 + math.sqrt(2 / math.pi), np.random.default_rng(0), [], []
    for _ in range(100):
        contexts = random.normal(size=(600, 2))
        logging = np.where(contexts[:, 1:] > 0, [0.6, 0.2, 0.2], [0.25, 0.45, 0.3])
        actions = (random.random((600, 1)) > logging.cumsum(1)).sum(1)
        rewards = 3 + np.array([1, -1, 0])[actions] * contexts[:, 0] + random.normal(size=600)
        chances = logging[np.arange(600), actions]
        with warnings.catch_warnings(action="ignore"):
            found = evaluate(BySign(), contexts, actions, rewards, chances)
        weights = BySign().probabilities(contexts)[np.arange(600), actions] / chances
        assert found.effective_size == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
        covered.append(found.low <= truth <= found.high)
        ratios.append((found.high - found.low) / (2 * 1.645 * (weights * rewards).std() / 600**0.5))
    assert 0.82 <= np.mean(covered) <= 0.97 and np.mean(ratios) < 0.5


def test_on_its_own_log_a_rule_gets_about_wilsons_interval():
    contexts, actions, _, chances = uniform_log(2000)
    rewards = (torch.arange(2000) % 50 == 0).double()
    found = evaluate(build("Random").propose(), contexts, actions, rewards, chances)
    # 40 of 2,000, by scipy.stats.binomtest(40, 2000).proportion_ci(0.9, "wilson").
    assert [found.low, found.value, found.high] == pytest.approx([0.01546, 0.02, 0.02584], abs=3e-4)
    assert found.effective_size == pytest.approx(2000) and not found.warnings


def test_the_units_of_rewards_carry_through_and_a_higher_level_is_wider():
    contexts, actions, rewards, chances = uniform_log(900)
    plain = evaluate(BySign(), contexts, actions, rewards, chances)
    other = evaluate(BySign(), contexts, actions, 50 * rewards - 7, chances)
    assert [other.low, other.value, other.high] == pytest.approx(
        [50 * one - 7 for one in (plain.low, plain.value, plain.high)]
    )
    assert evaluate(BySign(), contexts, actions, rewards, chances, level=0.99).low < plain.low


def test_choices_that_the_log_never_makes_get_a_warning_and_an_interval_that_allows_for_them():
    contexts = uniform_log(2000)[0]
    rewards = torch.bernoulli(torch.full((2000,), 0.8), generator=seeded())
    with pytest.warns(UserWarning, match=r"about (4[7-9]|5[0-3])% of the rule's choices"):
        found = evaluate(BySign(), contexts, torch.zeros(2000), rewards, torch.ones(2000))
    assert found.low < 0.4 and found.high > 0.9  # Arm 1 may always fail, or never.


def test_rows_that_trained_the_rule_are_recognised():
    rule, log = taught("LinTS", count=600).propose(), uniform_log(600)
    assert not evaluate(rule, *uniform_log(600, seed=1)).warnings
    mixed = [torch.cat([new, old[100:400]]) for new, old in zip(uniform_log(300, seed=1), log, strict=True)]
    with pytest.warns(UserWarning, match="trained the rule"):
        evaluate(rule, *mixed)


@pytest.mark.parametrize(
    ("count", "change", "message"),
    [
        (60, lambda rewards, chances: (rewards, chances), "worth only"),
        (1, lambda rewards, chances: (rewards, chances), "every reward"),
        (900, lambda rewards, chances: (0 * rewards, chances), "every reward in the log is 0"),
        (900, lambda rewards, chances: (torch.arange(900) < 5, chances), "rarer reward"),
        (900, lambda rewards, chances: (rewards.index_fill(0, torch.arange(3), 1e3), chances), "alone makes"),
        (900, lambda rewards, chances: (rewards, chances / 2), "the chances are wrong"),
    ],
)
def test_a_log_that_cannot_tell_says_so(count, change, message):
    contexts, actions, *rest = uniform_log(count)
    with pytest.warns(UserWarning, match=message):
        found = evaluate(BySign(), contexts, actions, *change(*rest))
    assert found.low < found.high and found.low <= found.value <= found.high and found.warnings


def test_a_rule_that_gives_no_distribution_is_refused():
    class Broken:
        def __init__(self, row):
            self.probabilities = lambda contexts: np.tile(row, (len(contexts), 1))

    for row, message in (
        ([0.5, 0.4, 0], "is 0.9, but must be 1"),
        ([1.5, -0.5, 0], "at least 0"),
        ([np.nan] * 3, "nan"),
    ):
        with pytest.raises(ValueError, match=message):
            evaluate(Broken(row), *uniform_log())
    with pytest.raises(ValueError, match=r"policy\.propose"):
        evaluate(tb.contextual.LinTS(3, 4, 10), *uniform_log())


def test_a_frame_that_holds_its_outcomes_does_not_leak_them():
    contexts, actions, rewards, chances = uniform_log(900)
    frame = pd.DataFrame(contexts.numpy())
    frame = frame.assign(action=actions.numpy(), reward=rewards.numpy(), chance=chances.numpy())
    found = evaluate(BySign(), frame, frame["action"], frame["reward"], frame["chance"])
    assert found.value == pytest.approx(evaluate(BySign(), contexts, actions, rewards, chances).value)


def test_an_outlier_does_not_carry_the_interval_away():
    terms = 0.01 * torch.randn(1000, generator=seeded(), dtype=torch.float64)
    terms[0] = 100
    low, high = _interval(terms, float(terms.mean()), 1.645, 1000, False, is_thin=False)
    assert low < 0 and high > 0.1 + 1.645 * 0.1
