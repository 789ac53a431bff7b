"""What every policy promises. It covers each file in conf/policy, on the CPU and on CUDA if there is one."""

import copy
import inspect
import io
from functools import partial
from pkgutil import resolve_name

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

import torchbandit as tb
from tests.planners.support import shipped
from tests.support import DEVICES, ROOT, no_default_device

FILES = sorted((ROOT / "conf" / "policy").glob("*.yaml"))
CONFIGS = {path.stem: OmegaConf.to_container(OmegaConf.load(path)) for path in FILES}
NAMES = [name for name in CONFIGS if ".contextual." not in CONFIGS[name]["_target_"]]
RANDOMISED = [name for name in NAMES if name in ("random", "ruan", "zhang") or name.endswith("ts")]
OPTIMISTIC = [name for name in NAMES if name.endswith("ucb")]
# Options that make a policy quick enough for these tests.
QUICK = {"steps": 2, "batches": 3, "growth": 1.0}
PLANNER = shipped("network", None)


@pytest.fixture(params=NAMES)
def name(request):
    return request.param


@pytest.fixture(params=DEVICES)
def device(request):
    return request.param


@pytest.fixture
def sphere(device):
    return partial(tb.envs.sphere, device=device)


def on(device, arms):
    """Lists and arrays stay as they are for the CPU, where a policy must take them."""
    if device == "cpu":
        return arms
    return torch.as_tensor(arms if isinstance(arms, torch.Tensor) else np.asarray(arms), device=device)


@pytest.fixture
def build(name, device):
    options = {key: value and QUICK.get(key, value) for key, value in CONFIGS[name].items()}
    options.pop("noise_scale", None)  # There is no environment to take it from, so the default applies.
    policy = partial(resolve_name(options.pop("_target_")), **options)
    if name == "learned":
        return lambda arms, horizon, **more: policy(
            on(device, arms), horizon, copy.deepcopy(PLANNER).to(device), **more
        )
    return lambda arms, horizon, **more: policy(on(device, arms), horizon, **more)


def play(policy, env, batches=10**9):
    """The proposals of at most `batches` batches, stacked."""
    generator, proposals = torch.Generator(env.means.device).manual_seed(5), []
    while not policy.done and len(proposals) < batches:
        proposals.append(policy.propose())
        policy.observe(proposals[-1], *env.pull(proposals[-1], generator))
    return torch.stack(proposals)


def global_states():
    return [torch.get_rng_state(), *(torch.cuda.get_rng_state(gpu) for gpu in DEVICES[1:])]


def same(left, right):
    if isinstance(left, dict):
        return left.keys() == right.keys() and all(same(left[key], right[key]) for key in left)
    if isinstance(left, list | tuple):
        return len(left) == len(right) and all(map(same, left, right))
    return torch.equal(left, right) if isinstance(left, torch.Tensor) else left == right


@pytest.mark.parametrize("runs", [None, 2])
def test_spends_exactly_the_horizon_with_the_documented_shapes(build, sphere, runs):
    env, leading = sphere(8, 3, runs=runs), () if runs is None else (runs,)
    policy = build(env.arms, 100)
    assert policy.best.shape == leading
    assert torch.equal(policy.propose(), policy.propose())
    counts = play(policy, env)
    assert counts.dtype == torch.int64 and counts.shape[1:] == (*leading, 8) and (counts >= 0).all()
    assert (counts.sum((0, -1)) == 100).all()
    assert counts.device == policy.best.device == policy.active.device == env.means.device
    assert policy.done is True and not policy.propose().any()
    assert policy.best.shape == leading and policy.best.dtype == torch.int64
    assert policy.active.shape == (*leading, 8) and policy.active.dtype == torch.bool
    assert policy.active.gather(-1, policy.best[..., None]).all()
    assert all(value.shape == leading and value.isfinite().all() for value in policy.diagnostics().values())


def test_a_seed_repeats_whatever_the_default_dtype_and_leaves_global_state_alone(build, sphere):
    env = sphere(8, 3, runs=2)
    torch_state, numpy_state = global_states(), np.random.get_state()[1].copy()
    first = play(build(env.arms, 100, seed=0), env, batches=3)
    torch.set_default_dtype(torch.float64)
    try:
        second = play(build(env.arms.cpu().numpy(), 100, seed=0), env, batches=3)
    finally:
        torch.set_default_dtype(torch.float32)
    assert torch.equal(first, second)
    assert same(torch_state, global_states())
    assert (numpy_state == np.random.get_state()[1]).all()


@pytest.mark.parametrize("name", RANDOMISED)
def test_another_seed_draws_other_pulls(build, sphere):
    env = sphere(8, 3)
    assert not torch.equal(*(play(build(env.arms, 200, seed=seed), env, batches=8) for seed in (0, 1)))


def test_the_config_holds_the_defaults_of_the_class(name):
    options = dict(CONFIGS[name])
    parameters = inspect.signature(resolve_name(options.pop("_target_")).__init__).parameters
    assert list(parameters)[1:3] == ["arms", "horizon"] and parameters["seed"].default == 0
    options.pop("noise_scale", None)  # The environment supplies it.
    assert options == {key: parameters[key].default for key in options}


@pytest.mark.parametrize("runs", [None, 2])
def test_saving_and_loading_after_every_step_changes_nothing(build, sphere, runs):
    env = sphere(8, 3, runs=runs)
    unbroken = play(build(env.arms, 200, seed=3), env, batches=3)

    def reloaded(policy):
        file = io.BytesIO()
        torch.save(policy.state_dict(), file)
        file.seek(0)
        fresh = build(env.arms, 200, seed=99)
        fresh.load_state_dict(torch.load(file, weights_only=True))
        return fresh

    policy, generator = build(env.arms, 200, seed=3), torch.Generator(env.means.device).manual_seed(5)
    for expected in unbroken:
        policy = reloaded(policy)
        assert torch.equal(policy.propose(), expected)
        policy = reloaded(policy)
        assert torch.equal(policy.propose(), expected)
        policy.observe(expected, *env.pull(expected, generator))


AWKWARD = {
    "one arm": ([[0.5, 0.5]], 20),
    "one feature": ([[1.0], [-1.0], [0.3]], 40),
    "one round": ([[1.0, 0.0], [0.0, 1.0]], 1),
    "two rounds": ([[1.0, 0.0], [0.0, 1.0]], 2),
    "fewer rounds than arms": (np.random.default_rng(0).normal(size=(12, 3)), 5),
    "fewer arms than features": (np.random.default_rng(0).normal(size=(2, 6)), 40),
    "repeated and zero arms": ([[1, 0], [1, 0], [0, 0], [0, 1], [0, 1]], 40),
    "only zero arms": (np.zeros((3, 2)), 20),
    "rank-deficient float32": (np.float32([[t, 2 * t, 1] for t in (-0.7, 0.1, 0.3, 0.9)]), 40),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_arms_and_horizons_work(build, device, case):
    arms, horizon = AWKWARD[case]
    env = tb.envs.LinearEnv(on(device, arms), np.linspace(1, 0.5, np.shape(arms)[1]))
    result = tb.simulate(build(arms, horizon), env)
    assert result.rounds == horizon and result.regret.isfinite()
    assert all(value.isfinite() for value in result.diagnostics.values())


def test_learns_from_other_counts_than_proposed_without_scatter(build, sphere):
    env = sphere(6, 2, runs=2)
    policy = build(env.arms, 100)
    policy.propose()
    counts = torch.tensor([[3, 0, 0, 1, 0, 7], [0] * 6], device=env.means.device)
    policy.observe(counts, counts * env.means)
    assert play(policy, env).sum((0, -1)).tolist() == [89, 100]


def test_a_finished_run_proposes_zeros_while_another_goes_on(build, sphere):
    env = sphere(3, 2, runs=2)
    policy = build(env.arms, 30)
    counts = torch.tensor(
        [[20, 10, 5], [1, 1, 0]], device=env.means.device
    )  # The first run overshoots its horizon.
    policy.observe(counts, counts * env.means)
    best = policy.best[0]
    assert play(policy, env).sum((0, -1)).tolist() == [0, 28]
    assert policy.best[0] == best


@pytest.mark.parametrize("name", [name for name in NAMES if "regularization" in CONFIGS[name]])
def test_without_a_ridge_plans_both_arms_or_names_the_option(build):
    try:
        counts = build(torch.eye(2), 100, regularization=0).propose()
    except ValueError as error:
        assert "regularization" in str(error)
    else:
        assert counts.all()


def test_float32_arms_with_lopsided_counts_are_planned_as_float64_ones(build):
    arms, policies = torch.tensor([[1, 1e-4], [0, 1]], dtype=torch.float32), []
    for given in (arms, arms.double()):
        policies.append(build(given, 2 * 10**6))
        policies[-1].observe([10**6, 1], [5e5, 0.4])
    assert torch.equal(policies[0].propose(), policies[1].propose())
    assert same(policies[0].diagnostics(), policies[1].diagnostics())
    assert all(value.isfinite() for value in policies[0].diagnostics().values())


@pytest.mark.parametrize("name", OPTIMISTIC)
def test_an_optimistic_batch_of_96_spreads_over_the_arms(build, sphere):
    counts = build(sphere(50, 5).arms, 96, batches=1).propose()
    assert counts.sum() == 96 and counts.count_nonzero() >= 5 and counts.max() <= 48


def test_bad_input_says_where_and_changes_nothing(build):
    with pytest.raises(ValueError, match=r"arms\[1, 0\] is nan"):
        build([[1.0, 0.0], [float("nan"), 1.0]], 10)
    with pytest.raises(ValueError, match="horizon"):
        build(torch.eye(2), 0)
    policy = build(torch.eye(2), 10)
    policy.propose()
    before = policy.state_dict()
    for batch, message in [
        (([1, 1], [0.0, float("inf")]), r"sums\[1\] is inf"),
        (([1, -1], [0.0, 0.0]), r"counts\[1\] is -1"),
        (([1.5, 1], [0.0, 0.0]), r"counts\[0\] is 1.5"),
        (([1, 0], [0.0, 2.0]), r"sums\[1\] is 2"),
        (([1, 1, 1], [0.0, 0.0, 0.0]), r"counts must have shape \[2\]"),
        (([2, 2], [0.0, 0.0], [1.0, -1.0]), r"scatter\[1\] is -1"),
    ]:
        with pytest.raises(ValueError, match=message):
            policy.observe(*batch)
    assert same(before, policy.state_dict())


def test_makes_no_tensor_on_the_default_device(build, sphere, monkeypatch):
    # Lightning asks for the default device, which torch finds by making a tensor on it.
    monkeypatch.setattr(torch, "get_default_device", lambda: torch.device("cpu"))
    env = sphere(6, 2, runs=2)
    play(build(env.arms[0], 40), sphere(6, 2), batches=1)  # Imports and caches are filled outside the check.
    with no_default_device():
        result = tb.simulate(build(env.arms, 40), env)
    assert result.complete


@pytest.mark.parametrize("name", [name for name in NAMES if name != "random"])
def test_halves_the_regret_of_random_play_on_an_easy_problem(build, device, name):
    horizon = 10**7 if name in ("ruan", "zhang") else 50_000  # Their widths are very cautious.
    training = {"steps": 20} if "steps" in CONFIGS[name] else {}
    arms = torch.tensor([[0.0, 1.0], [-1.0, 0.0], [1.0, 0.0], [0.0, -1.0]]).expand(2, 4, 2)
    env = tb.envs.LinearEnv(arms.to(device), [1.0, 0.0], noise_scale=0.3)
    policy = build(arms, horizon, **training)
    assert (tb.simulate(policy, env).regret < 0.5 * horizon).all()
    assert policy.best.tolist() == [2, 2]


@pytest.mark.parametrize(("runs", "has_scatter"), [(None, False), (2, True)])
def test_a_batch_in_parts_is_one_batch_also_across_a_save(build, sphere, runs, has_scatter):
    env = sphere(8, 3, runs=runs)
    whole, parted = build(env.arms, 200), build(env.arms, 200)
    counts = whole.propose()
    parted.propose()
    # Each arm's rewards are 0.5 above its level in one part and 0.5 below in the other: exact in floats.
    halves, level = (counts + 1) // 2, (8 * env.means).round() / 8
    whole.observe(2 * halves, 2 * halves * level, halves / 2 if has_scatter else None)

    sums, scatter = halves * (level + 0.5), 0 * level if has_scatter else None
    parted.observe(halves, sums, scatter, partial=True)
    parted.observe(halves, sums.copy_(halves * (level - 0.5)), scatter, partial=True)
    resumed = build(env.arms, 200, seed=99)
    resumed.load_state_dict(parted.state_dict())
    assert torch.equal(resumed.propose(), counts) and not resumed.rounds.any()
    with pytest.raises(ValueError, match="fresh"):
        tb.simulate(resumed, env)
    resumed.observe(0 * counts, 0 * sums)
    assert same(resumed.state_dict()["state"], whole.state_dict()["state"])
