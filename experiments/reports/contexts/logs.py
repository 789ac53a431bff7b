"""`evaluate` where the truth is known, and on a real log."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import torchbandit as tb
from experiments.reports.markdown import table
from torchbandit._random import derive_seed, make_generator
from torchbandit.contextual.inputs import played
from torchbandit.envs.contextual import Stream

LOGS, TRUTH_ROUNDS = 300, 400_000
_QUANTILE = NormalDist().inv_cdf(0.95)


@dataclass(frozen=True)
class Case:
    """A rule is trained on `rounds` uniform ones, and judged on logs of as many that another rule wrote."""

    env: Any
    options: dict[str, Any]
    rounds: int
    policy: Any
    logging_floor: float


CASES = {
    "linear, uniform log": Case(tb.envs.contextual_linear, {}, 1_000, tb.contextual.LinTS, 0.2),
    "linear, features for each arm, some unavailable": Case(
        tb.envs.contextual_linear, {"per_arm": True, "availability": 0.6}, 1_000, tb.contextual.LinTS, 0.05
    ),
    "cosine, heavy tails, floor 0.03": Case(
        tb.envs.contextual_cosine, {"noise": "heavy_tailed"}, 3_000, tb.contextual.NeuralEnsemble, 0.03
    ),
    "clicks, floor 0.1": Case(tb.envs.clicks, {}, 10_000, tb.contextual.LinTS, 0.1),
}


def coverage(seed: int) -> str:
    rows = [[name, f"{case.rounds:,}", *_trial(case, seed)] for name, case in CASES.items()]
    return table(["problem", "rounds", "covered", "by plain weighting", "width over plain", "warned"], rows)


def _trial(case: Case, seed: int) -> list[str]:
    env, generator = case.env(5, 5, seed=seed, **case.options), make_generator(seed, "logs", device="cpu")
    stream = Stream(env, 0, derive_seed(seed, "logs"))

    def log(rule: tb.contextual.Rule, count: int) -> list[Tensor]:
        pieces = []
        for one in stream.take(count):
            actions, chances = rule.choose(one.contexts, generator, one.available)
            pieces.append((one.contexts, actions, played(one.rewards, actions), chances, one.available))
        return [torch.cat(column) for column in zip(*pieces, strict=True)]

    def trained(policy: Any, count: int, **options: Any) -> tb.contextual.Rule:
        learner = policy(5, 5, count, seed=seed, **options)
        learner.observe(*log(learner.propose(), count))
        return learner.propose()

    rule = trained(case.policy, case.rounds)
    logging = trained(tb.contextual.LinTS, case.rounds // 10, floor=case.logging_floor)
    totals = (
        rule.probabilities(one.contexts, one.available) * one.means for one in stream.take(TRUTH_ROUNDS)
    )
    truth, found = sum(float(total.sum()) for total in totals) / TRUTH_ROUNDS, []
    for _ in range(LOGS):
        rows = log(logging, case.rounds)
        ours, (plain, reach) = _quietly(rule, *rows), _plain_weighting(rule, *rows)
        covers = (ours.low <= truth <= ours.high, abs(plain - truth) <= reach)
        found.append((*covers, ours.high - ours.low, 2 * reach, bool(ours.warnings)))
    covered, plain_covered, width, plain_width, warned = np.mean(found, 0)
    error = np.sqrt(covered * (1 - covered) / LOGS)
    return [
        f"{covered:.1%} ± {error:.1%}",
        f"{plain_covered:.1%}",
        f"{width / plain_width:.2f}",
        f"{warned:.0%}",
    ]


def open_bandit(path: Path) -> str:
    """The men's campaign: a uniform and a Thompson sampling log, told apart by the column `policy`."""
    data = pd.read_csv(path)
    columns = ["position", *(f"user_feature_{place}" for place in range(4))]
    if lacking := {*columns, "policy", "item_id", "click", "propensity_score"} - {*data.columns}:
        raise ValueError(f"{path} lacks {', '.join(sorted(lacking))}; docs/contexts.md says how it is made")
    encoding = tb.contextual.Encoding(data, columns, categorical=["position"])
    logs = {
        name: (rows, rows["item_id"], rows["click"], rows["propensity_score"])
        for name, rows in data.groupby("policy")
    }
    sizes, found = (int(data["item_id"].max()) + 1, encoding.dim), []
    for name, other in (("random", "bts"), ("bts", "random")):
        learner = tb.contextual.NeuralEnsemble(*sizes, len(logs[other][0]), encoding=encoding)
        uniform = learner.propose()
        learner.observe(*logs[other])
        for label, rule in (("uniform", uniform), (f"greedy, trained on {other}", learner.propose())):
            one = _quietly(rule, *logs[name])
            figures = [f"{one.value:.2%}", f"{one.low:.2%} to {one.high:.2%}", f"{one.effective_size:,.0f}"]
            found.append([name, f"{logs[name][2].mean():.2%}", label, *figures, f"{len(one.warnings)}"])
    return table(["log", "its clicks", "rule", "value", "90% interval", "effective size", "warnings"], found)


def _quietly(rule: tb.contextual.Rule, *log: Any) -> tb.contextual.Evaluation:
    with warnings.catch_warnings(action="ignore"):
        return tb.contextual.evaluate(rule, *log)


def _plain_weighting(rule: tb.contextual.Rule, *log: Tensor) -> tuple[float, float]:
    """The inverse-weighted mean, and half the width of its normal 90% interval."""
    contexts, actions, rewards, chances, available = log
    terms = played(rule.probabilities(contexts, available), actions) / chances * rewards
    return float(terms.mean()), _QUANTILE * float(terms.std()) / len(terms) ** 0.5
