"""What every policy for contexts, and every rule, promises."""

import inspect
import io
from pkgutil import resolve_name

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import torchbandit as tb
from tests.contextual.support import ARMS, DIM, NAMES, NEURAL, build, means_of, seeded, taught, uniform_log
from tests.support import DEVICES, ROOT, no_default_device

every_policy = pytest.mark.parametrize("name", NAMES)
both_forms = pytest.mark.parametrize("per_arm", [False, True])


def test_these_tests_cover_every_policy():
    classes = [getattr(tb.contextual, name) for name in tb.contextual.__all__]
    policies = [one for one in classes if inspect.isclass(one) and issubclass(one, tb.contextual.Policy)]
    assert {one.__name__ for one in policies} == {"Policy", *NAMES}


def test_the_config_holds_the_defaults_of_the_contextual_class():
    for path in (ROOT / "conf" / "policy").glob("*.yaml"):
        options = OmegaConf.to_container(OmegaConf.load(path))
        if (name := resolve_name(options.pop("_target_")).__name__) in NAMES:
            bases = reversed(getattr(tb.contextual, name).__mro__)
            found = {
                key: one for base in bases for key, one in inspect.signature(base.__init__).parameters.items()
            }
            assert all(found[key].default == value for key, value in options.items() if key in found), name


@every_policy
@both_forms
def test_probabilities_are_a_distribution_over_available_arms_row_by_row(name, per_arm):
    rule, contexts = taught(name, per_arm, floor=0.05).propose(), uniform_log(30, per_arm, seed=1)[0]
    available = torch.rand(30, ARMS, generator=seeded()) < 0.6
    available[:, 0] |= ~available.any(-1)
    chances = rule.probabilities(contexts, available)
    assert torch.allclose(chances.sum(-1), torch.ones(30, dtype=torch.float64), atol=1e-12)
    assert (chances[~available] == 0).all() and (chances[available] >= 0.05).all()
    alone = torch.cat([rule.probabilities(contexts[[row]], available[[row]]) for row in range(4)])
    assert torch.allclose(alone, chances[:4], atol=1e-9, rtol=0) and not chances.requires_grad
    actions, logged = rule.choose(contexts.numpy(), seeded(), available.numpy())
    assert torch.equal(logged, chances[torch.arange(30), actions])
    assert rule.probabilities(contexts[:0]).shape == (0, ARMS)


def test_choose_draws_with_the_probabilities_that_it_reports():
    rule = taught("LinTS", width_scale=20).propose()
    contexts = uniform_log(1)[0].expand(20_000, -1)
    expected = rule.probabilities(contexts[:1])[0]
    assert expected.min() > 0.05
    assert torch.allclose(
        rule.choose(contexts, seeded())[0].bincount().double() / 20_000, expected, atol=0.012
    )


@pytest.mark.parametrize("name", NAMES[1:])
@both_forms
def test_an_easy_problem_is_learnt_from_a_foreign_log(name, per_arm):
    policy = taught(
        name, per_arm, 400, horizon=400, **({"steps": 20, "learning_rate": 0.03} if name in NEURAL else {})
    )
    contexts, rule = uniform_log(500, per_arm, seed=1)[0], policy.propose()
    assert policy.done and rule.size == 0
    # Uniform play gets 0.5, and the best rule 0.875.
    assert (rule.probabilities(contexts) * means_of(contexts)).sum(-1).mean() > 0.8


@pytest.mark.parametrize("name", NAMES[1:])
def test_units_change_nothing(name):
    contexts, actions, rewards, chances = uniform_log()
    units, other = torch.tensor([1e6, 1e-6, 3.0, 1.0], dtype=torch.float64), build(name)
    other.observe((contexts + 100) * units, actions, 50 * rewards - 7, chances)
    expected = taught(name).propose().probabilities(contexts)
    assert torch.allclose(other.propose().probabilities((contexts + 100) * units), expected, atol=1e-4)


@every_policy
def test_a_rule_is_frozen_and_the_sizes_spend_the_horizon(name):
    policy, contexts, seen = build(name, 200), uniform_log(5)[0], []
    while not policy.done:
        rule = policy.propose()
        assert policy.propose() is rule
        seen.append((rule, rule.probabilities(contexts)))
        policy.observe(*uniform_log(rule.size, seed=len(seen)))
    assert len(seen) == 4 and sum(rule.size for rule, _ in seen) == 200
    assert all(torch.equal(rule.probabilities(contexts), before) for rule, before in seen)
    assert (seen[0][1] == 1 / ARMS).all()
    assert name == "Random" or (seen[-1][1].amax(-1) == 1).all()


@pytest.mark.parametrize("name", ["LinTS", "NeuralEnsemble", "NeuralUCB", "NeuralLinear"])
@both_forms
def test_saving_and_loading_at_every_step_changes_nothing(name, per_arm):
    def reloaded(policy):
        torch.save(policy.state_dict(), file := io.BytesIO())
        fresh = build(name, seed=99)
        fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        return fresh

    def last_rule(step):
        policy = build(name, batches=None, seed=3)
        for count in (40, 10):  # The second fit goes on from the first.
            policy = step(policy)
            policy.observe(*uniform_log(count, per_arm, seed=count))
            policy = step(policy)
            policy.propose()
        return step(policy).propose().probabilities(uniform_log(9, per_arm)[0])

    assert torch.equal(last_rule(reloaded), last_rule(lambda policy: policy))


def test_a_state_that_does_not_fit_is_refused_and_changes_nothing():
    policy = taught("LinTS")
    before = policy.propose()
    torn = taught("LinTS", count=9).state_dict()
    del torn["state"]["_memory"]["products"]
    for state, message in (
        (taught("LinUCB").state_dict(), "belongs to a contextual.LinUCB"),
        (tb.policies.LinTS(torch.eye(3), 10).state_dict(), "belongs to a LinTS"),
        (build("LinTS", dim=5).state_dict(), "'dim': 5"),
        (torn, "products"),
        (policy.state_dict() | {"format": 99}, "upgrade"),
    ):
        with pytest.raises(ValueError, match=message):
            policy.load_state_dict(state)
        assert policy.propose() is before


def changed(place, row, value):
    log = [part.double().numpy().copy() for part in uniform_log()]
    log[place][row] = value
    return log


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (changed(0, (7, 2), np.nan), r"contexts\[7, 2\] is nan"),
        (changed(1, 7, 3), r"actions\[7\] is 3, but must be an arm from 0 to 2"),
        (changed(1, 7, -1), r"actions\[7\] is -1"),
        (changed(1, 7, 0.5), r"actions\[7\] is 0.5"),
        (changed(2, 7, np.inf), r"rewards\[7\] is inf"),
        (changed(3, 7, 0), r"chances\[7\] is 0, but must be above 0"),
        (changed(3, 7, 1.01), r"chances\[7\] is 1.01"),
        (changed(3, 7, np.nan), r"chances\[7\] is nan"),
        ([uniform_log()[0][:, :3], *uniform_log()[1:]], r"shape \[n, 4\], not \[60, 3\]"),
        (uniform_log(per_arm=True), r"shape \[n, 4\], not \[60, 3, 4\]"),
        ([*uniform_log()[:2], torch.ones(60, 1), uniform_log()[3]], r"rewards must have shape \[60\]"),
        ([part[:0] for part in uniform_log()], "no rows|none 0"),
        ([*uniform_log(), torch.eye(ARMS)[[0] * 60]], "was not available"),
        ([*uniform_log(), torch.zeros(60, ARMS)], r"available\[0\] has no arm"),
    ],
)
def test_a_bad_log_says_where_and_changes_nothing(log, message):
    policy = taught("LinTS")
    rule, memory = policy.propose(), dict(policy._memory)
    with pytest.raises(ValueError, match=message):
        policy.observe(*log)
    with pytest.raises(ValueError, match=message):
        tb.contextual.evaluate(rule, *log)
    assert policy.rounds == 60 and policy.propose() is rule
    assert all(policy._memory[name] is part for name, part in memory.items())


def test_the_callers_arrays_may_be_reused():
    log, policy = [part.numpy().copy() for part in uniform_log()], build("NeuralTS")
    policy.observe(*log)
    for part in log:
        part[:] = 0
    contexts = uniform_log(5)[0]
    assert torch.equal(
        policy.propose().probabilities(contexts), taught("NeuralTS").propose().probabilities(contexts)
    )


@pytest.mark.parametrize("name", NAMES[1:])
def test_degenerate_logs_give_sound_rules(name):
    policy, contexts = build(name, batches=None), torch.ones(2, DIM)
    policy.observe(contexts, [0, 0], [5.0, 5.0], [1.0, 1.0])
    assert (policy.propose().probabilities(contexts) == 1 / ARMS).all()
    policy.observe(contexts[:1], [1], [6.0], [1.0])
    chances = policy.propose().probabilities(1e90 * uniform_log(5)[0])
    assert torch.allclose(chances.sum(-1), torch.ones(5, dtype=torch.float64))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("name", "per_arm"), [(name, place % 2 == 0) for place, name in enumerate(NAMES)])
def test_no_tensor_lands_on_the_default_device(name, per_arm, device):
    logs = [[part.to(device) for part in uniform_log(40, per_arm, seed)] for seed in (0, 1)]
    generator, state = seeded(), torch.get_rng_state()
    with no_default_device():
        policy = build(name, device=device, **({"steps": 1} if name in NEURAL else {}))
        policy.observe(*logs[0])
        actions, _ = policy.propose().choose(logs[1][0], generator)
        if name in ("LinUCB", "LinTS"):
            with pytest.warns(UserWarning, match="worth only"):
                tb.contextual.evaluate(policy.propose(), *logs[1])
    assert actions.device.type == device and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("name", ["NeuralEnsemble", "NeuralTS"])
def test_inference_mode_changes_nothing(name, tmp_path):
    contexts = uniform_log(5)[0]
    with torch.inference_mode():
        taught(name).propose().save(tmp_path / "rule")
        found = tb.contextual.Rule.load(tmp_path / "rule").probabilities(contexts)
    assert torch.equal(found, taught(name).propose().probabilities(contexts))


@every_policy
@both_forms
def test_a_batch_in_parts_is_one_batch_also_across_a_save(name, per_arm):
    log, parted, resumed = uniform_log(60, per_arm), build(name), build(name, seed=9)
    first = parted.propose()
    for rows in (slice(0), slice(25), slice(25, 60)):
        parted.observe(*(column[rows] for column in log), partial=True)
    assert parted.propose() is first and parted.rounds == 0
    with pytest.raises(ValueError, match="contexts must have shape"):
        parted.observe(*uniform_log(5, not per_arm))
    resumed.load_state_dict(parted.state_dict())
    resumed.observe(*(column[:0] for column in log))
    ours, theirs = resumed.propose(), taught(name, per_arm).propose()
    assert ours.size == theirs.size and resumed.rounds == 60
    assert torch.equal(ours.probabilities(log[0]), theirs.probabilities(log[0]))
    with pytest.raises(ValueError, match="no rows"):
        resumed.observe(*(column[:0] for column in log))
