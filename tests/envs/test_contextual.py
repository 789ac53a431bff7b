"""Environments with contexts, and their simulation."""

import logging

import pytest
import torch

import torchbandit as tb
from tests.support import no_default_device
from torchbandit.envs.contextual import Stream


def rounds(env, *sizes, run=0, seed=0):
    stream = Stream(env, run, seed)
    pieces = [piece for size in sizes for piece in stream.take(size)]
    return {name: torch.cat([getattr(piece, name) for piece in pieces]) for name in vars(pieces[0])}


def test_rounds_depend_on_the_seed_and_the_run_but_not_on_batches_or_runs():
    env = tb.envs.contextual_cosine(3, 2, runs=2, availability=0.5)
    whole, cut = rounds(env, 5000), rounds(tb.envs.contextual_cosine(3, 2, availability=0.5), 7, 4100, 893)
    assert all(torch.equal(whole[name], cut[name]) for name in whole)
    assert whole["available"].any(-1).all() and whole["available"].double().mean() == pytest.approx(
        0.54, abs=0.02
    )
    for other in (rounds(env, 9, run=1), rounds(env, 9, seed=1)):
        assert not torch.equal(other["contexts"], whole["contexts"][:9])


@pytest.mark.parametrize("per_arm", [False, True])
@pytest.mark.parametrize("noise", ["gaussian", "heavy_tailed"])
def test_linear_means_are_linear_and_the_noise_has_its_scale(per_arm, noise):
    found = rounds(tb.envs.contextual_linear(3, 4, per_arm=per_arm, noise=noise, noise_scale=2), 20_000)
    inputs, means = found["contexts"].reshape(-1, 4), found["means"].reshape(-1, 1 if per_arm else 3)
    theta = torch.linalg.lstsq(inputs, means).solution
    assert torch.allclose(inputs @ theta, means) and torch.allclose(theta.norm(dim=0), torch.ones(1).double())
    assert (found["rewards"] - found["means"]).std() == pytest.approx(2, rel=0.06)


def test_clicks_are_rare_and_depend_on_the_context():
    found = rounds(tb.envs.clicks(40), 10_000)
    assert found["rewards"].mean() == pytest.approx(0.02, rel=0.12) and found[
        "rewards"
    ].unique().tolist() == [0, 1]
    assert found["means"].logit().std(0).mean() == pytest.approx(0.5, rel=0.03)


def test_regret_counts_the_gaps_to_the_best_available_arm():
    def draw(count, generator):
        available = torch.tensor([True, True, False]).expand(count, 3)
        return torch.zeros(count, 1), torch.tensor([1.0, 3.0, 9.0]).expand(count, 3), available

    policy = tb.contextual.LinUCB(3, 1, 100, [30, 70])
    result = tb.simulate(policy, tb.envs.ContextualEnvironment(draw, 0))
    pulls_of_the_worse = policy._memory["products"][0, 0, 0]
    assert result.regret == 2 * pulls_of_the_worse and 5 < pulls_of_the_worse < 25
    assert (result.batches, result.simple_regret, result.complete) == (2, 0, True)
    assert result.regret_curve[29] == result.regret and result.batch_curve[[29, 30]].tolist() == [1, 2]


def test_runs_advance_together_on_the_environments_device():
    with no_default_device():
        env = tb.envs.contextual_linear(3, 2, runs=2, per_arm=True)
        both = tb.simulate([tb.contextual.LinTS(3, 2, 200, 3) for _ in range(2)], env)
    first = tb.simulate(tb.contextual.LinTS(3, 2, 200, 3), tb.envs.contextual_linear(3, 2, per_arm=True))
    assert both.regret[0] == first.regret != both.regret[1] and both.regret_curve.shape == (2, 200)


def test_a_pair_that_does_not_fit_is_refused():
    env, policy = tb.envs.clicks(3, 2), tb.contextual.Random(3, 2, 10)
    for one, other, message in (
        (tb.policies.Random(torch.eye(3), 10), env, "tb.contextual"),
        (policy, tb.envs.uniform(), "tb.policies"),
        (policy, tb.envs.clicks(4, 2), "'num_arms': 4"),
        ([policy, policy], tb.envs.clicks(3, 2, runs=2), "a policy for each"),
        (tb.contextual.Random(3, 2, 10**14), env, "GiB"),
    ):
        with pytest.raises(ValueError, match=message):
            tb.simulate(one, other)
    with pytest.raises(ValueError, match=r"it gave \[2, 1\] and \[2\]"):
        tb.envs.ContextualEnvironment(lambda count, _: (torch.ones(count, 1), torch.ones(count)))


def test_a_table_becomes_contexts_in_raw_units_and_a_reward_for_the_right_class(tmp_path, caplog):
    (path := tmp_path / "t.csv").write_text(
        "size;colour;kind\n1,5;red;10\n200;blue;2\n7;red;\n3;blue;2,0\n".replace("2,0", "2.0")
    )
    with caplog.at_level(logging.WARNING):
        found = rounds(tb.envs.classification(path, "kind"), 60)
    rows = {
        (*context, *mean)
        for context, mean in zip(found["contexts"].tolist(), found["rewards"].tolist(), strict=True)
    }
    assert rows == {(1.5, 0, 1, 0, 1), (200, 1, 0, 1, 0), (3, 1, 0, 1, 0)}
    assert "Left out 1 of 4 rows" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,a\n2,a\n", "fewer than two classes"),
        ("x,y\n" + "".join(f"{row},{row / 7}\n" for row in range(30)), "holds no classes"),
        ("y\na\nb\n", "no column left"),
    ],
)
def test_a_table_that_is_no_classification_is_refused(tmp_path, text, message):
    (path := tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        tb.envs.classification(path, "y")
