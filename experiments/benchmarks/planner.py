"""The time and memory that planning one batch takes."""

from collections.abc import Callable, Iterator

import torch

import torchbandit as tb
from experiments.benchmarks.measuring import Row, peak_bytes, seconds
from experiments.runner.settings import HORIZON

POLICIES = ("Lookahead", "BatchedThompson")


def planning(name: str, num_arms: int, dim: int) -> list[Callable[[], object]]:
    """Play one run. Returns for each batch an action that fits the model and plans that batch again."""
    env, generator = tb.envs.uniform(num_arms, dim), torch.Generator().manual_seed(0)
    policy, states = getattr(tb.policies, name)(env.arms, HORIZON), []
    while not policy.done:
        states.append(policy.state_dict())
        counts = policy.propose()
        policy.observe(counts, *env.pull(counts, generator))

    def action(state: dict[str, object]) -> Callable[[], object]:
        return lambda: (policy.load_state_dict(state), policy.propose())

    return [action(state) for state in states]


def whole_run(name: str, num_arms: int, dim: int) -> Callable[[], object]:
    build, warm_up, env = getattr(tb.policies, name), tb.envs.uniform(), tb.envs.uniform(num_arms, dim)
    tb.simulate(build(warm_up.arms, HORIZON), warm_up)
    return lambda: tb.simulate(build(env.arms, HORIZON), env)


def measure() -> Iterator[Row]:
    for name in POLICIES:
        for num_arms, dim, limit, repeats in ((400, 10, 0.1, 5), (100_000, 30, 5.0, 1)):
            slowest = max(seconds(*planning(name, num_arms, dim), repeats=repeats))
            case = f"{name}, slowest batch, K={num_arms:,}, d={dim}"
            yield case, f"under {limit:g} s", f"{slowest:.3f} s", slowest < limit
    small, large = (
        peak_bytes(whole_run, POLICIES[0], num_arms, 30) / 2**20 for num_arms in (50_000, 200_000)
    )
    case = f"{POLICIES[0]}, peak memory at K=50,000 and 200,000, d=30"
    yield case, "linear in K", f"{small:.0f} and {large:.0f} MiB", large < 4.5 * small
