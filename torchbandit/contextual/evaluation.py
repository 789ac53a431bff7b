"""A rule's mean reward from a log that another rule wrote: doubly robust, with cross-fitting."""

import math
import warnings
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchbandit._linalg import identity
from torchbandit._memory import chunks
from torchbandit._options import number
from torchbandit._random import make_generator
from torchbandit._tensors import as_real, as_values, reject
from torchbandit.contextual.inputs import (
    Contexts,
    Rows,
    as_available,
    as_contexts,
    as_log,
    is_frame,
    played,
    take,
)
from torchbandit.contextual.marks import has_marks
from torchbandit.contextual.models.base import evenly, exceeds_rounding, fit_scaling, scaled, unit_rewards
from torchbandit.contextual.models.logistic import fit_logistic, logits
from torchbandit.contextual.rule import Rule

_FOLDS, _MOST_TRAINING_ROWS = 3, 200_000
# Below these, a normal approximation is not to be trusted.
_FEW_ROWS, _FEW_EVENTS = 100, 10
# The weights average 1 under a true log. A miss counts from this many standard errors, and this size.
_SIGNIFICANT, _NOTABLE = 4.0, 0.02


@dataclass(frozen=True)
class Evaluation:
    """What a log tells of a rule.

    Attributes:
        value: the estimate of the rule's mean reward, on contexts like the log's.
        low, high: its interval.
        effective_size: (sum w)^2 / sum w^2 for the importance weights w: the rounds that the log is worth.
        warnings: every reason to distrust it. Each is also issued as a `UserWarning`.
    """

    value: float
    low: float
    high: float
    effective_size: float
    warnings: tuple[str, ...]


def evaluate(
    rule: Any,
    contexts: Any,
    actions: Any,
    rewards: Any,
    chances: Any,
    available: Any = None,
    *,
    level: float = 0.9,
) -> Evaluation:
    """The mean reward of `rule`, from rows that did not train it.

    Args:
        rule: anything with `probabilities(contexts)` `[n, K]`. It also gets any `available`.
        contexts, actions, rewards, chances, available: the log, as in `Policy.observe`.
        level: the share of logs in which the interval should hold the truth.
    """
    quantile = NormalDist().inv_cdf((1 + number("level", level, 0.5, 0.9999)) / 2)
    checked, target, rows, logged = _checked(rule, contexts, actions, rewards, chances, available)
    weights = played(target, rows.actions) / logged
    reject("chances", logged, weights > 1e100, "is too small to divide by")
    size = float(weights.sum().square() / weights.square().sum()) if weights.any() else 0.0
    least, most = map(float, rows.rewards.aminmax())
    notes = []
    if isinstance(rule, Rule) and has_marks(rule._marks, rows):
        notes.append("some of these rows trained the rule, so its value is overstated; use rows that did not")
    if not exceeds_rounding(rows.rewards.amax() - least, rows.rewards.amax()):
        notes.append(f"every reward in the log is {least:g}, so it cannot tell rules apart; log more rounds")
        return _reported(least, -math.inf, math.inf, size, notes)

    rows = replace(rows, rewards=unit_rewards(rows.rewards))
    direct, predicted = _cross_fitted(checked, target, rows, weights)
    terms = direct + weights * (rows.rewards - predicted)
    is_binary = bool(((rows.rewards == 0) | (rows.rewards == 1)).all())
    value = float(terms.mean().clamp(0, 1))
    events = size * min(value, 1 - value) if is_binary else math.inf
    low, high = _interval(terms, value, quantile, size, is_binary, is_thin=events < _FEW_EVENTS)
    if size < _FEW_ROWS:
        notes.append(f"the log is worth only {size:.0f} rounds of this rule; log more, or with a floor")
    elif events < _FEW_EVENTS:
        notes.append(f"the estimate rests on about {events:.0f} of the rarer reward; log more rounds")
    elif (squares := (terms - value).square()).amax() > squares.sum() / 2:
        notes.append(
            f"row {int(squares.argmax())} alone makes most of the uncertainty; check it, or log more"
        )
    excess, error = float(weights.mean()) - 1, float(weights.std()) / math.sqrt(len(rows))
    if abs(excess) > max(_NOTABLE, _SIGNIFICANT * error):
        notes.append(_about_weights(excess))
        # Where the log says nothing, a reward may be anything.
        low, high = low - abs(excess), high + abs(excess)
    value, low, high = (least + (most - least) * min(max(one, 0.0), 1.0) for one in (value, low, high))
    return _reported(value, low, high, size, notes)


def _checked(
    rule: Any, contexts: Any, actions: Any, rewards: Any, chances: Any, available: Any
) -> tuple[Contexts, Tensor, Rows, Tensor]:
    """The contexts, the rule's probabilities `[n, K]`, the rows, and their chances `[n]`."""
    if not callable(getattr(rule, "probabilities", None)):
        raise ValueError("rule needs a method probabilities(contexts); for a policy, pass policy.propose()")
    encoding = rule.encoding if isinstance(rule, Rule) else None
    if not is_frame(contexts):
        shape = as_real("contexts", contexts).shape
        if len(shape) not in (2, 3) or 0 in shape:
            raise ValueError(f"contexts must have shape [n, dim] or [n, K, dim], none 0, not {[*shape]}")
        dim = shape[-1]
    elif encoding is None:
        from torchbandit.contextual.encoding import known_beforehand

        encoding = known_beforehand(contexts, [actions, rewards, chances])
    dim = encoding.dim if encoding and is_frame(contexts) else dim
    name, more = "rule.probabilities(contexts)", () if available is None else (available,)
    target = as_real(name, rule.probabilities(contexts, *more)).detach()
    if target.ndim != 2 or not target.shape[1]:
        raise ValueError(f"{name} must have shape [n, K], not {[*target.shape]}")
    checked = as_contexts(contexts, target.shape[1], dim, per_arm=None, encoding=encoding)
    count, num_arms = checked.shape[0], target.shape[1]
    target = as_values(name, target, (count, num_arms), target.device)
    allowed = as_available(available, count, num_arms, target.device)
    reject(name, target, target < 0, "must be at least 0")
    reject(name, target, (target > 0) & ~allowed, "that arm is not available")
    reject(f"the sum of {name}", target.sum(-1), (target.sum(-1) - 1).abs() > 1e-4, "must be 1")
    return checked, target, *as_log(checked, actions, rewards, chances, allowed, encoding)


def _cross_fitted(contexts: Contexts, target: Tensor, rows: Rows, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Predictions of the rule's reward and of the logged action's, `[n]` each, by the other folds.

    A logistic regression is recalibrated along with the rule's own probabilities. Those carry whatever the
    rule knows that a regression cannot.
    """
    device, scaling = target.device, fit_scaling(rows.inputs)
    generator = make_generator(0, "folds", device="cpu")
    folds = (torch.randperm(len(rows), generator=generator, device="cpu") % _FOLDS).to(device)
    own, square = played(target, rows.actions), target.square().sum(-1)
    direct, predicted = torch.empty_like(weights), torch.empty_like(weights)
    for fold in range(min(_FOLDS, len(rows))):
        others = evenly((folds != fold).nonzero()[:, 0], _MOST_TRAINING_ROWS)
        seen, num_heads = rows[others], 1 if rows.per_arm else target.shape[1]
        fit = fit_logistic(scaled(seen.inputs, scaling), seen.heads, seen.rewards, num_heads)
        constant, slope, lift = _calibration(
            fit.left_out.sigmoid(), own[others], seen.rewards, weights[others]
        )
        for some in chunks(len(rows), 32 * (math.prod(contexts.shape[1:]) + target.shape[1])):
            inside = folds[some] == fold
            means = logits(scaled(take(contexts, some, device)[inside], scaling), fit.parts).sigmoid()
            means = constant + slope * means.flatten(1)
            direct[some][inside] = (target[some][inside] * means).sum(-1) + lift * square[some][inside]
            predicted[some][inside] = played(means, rows.actions[some][inside]) + lift * own[some][inside]
    return direct, predicted


def _calibration(means: Tensor, own: Tensor, rewards: Tensor, weights: Tensor) -> Tensor:
    """Factors `[3]` of 1, `means` and `own` `[n]` that predict `rewards`, where the rule has weight."""
    design = torch.stack([torch.ones_like(means), means, own], 1)
    weighted = design * (weights * weights.sum() / weights.square().sum().clamp_min(1e-300))[:, None]
    # As if a few more rows had confirmed the regression as it is.
    prior = 5 * design.square().mean(0).clamp_min(1e-12) * identity(design)
    change = torch.linalg.solve(weighted.mT @ design + prior, weighted.mT @ (rewards - means))
    return change + identity(design)[1]


def _interval(
    terms: Tensor, value: float, quantile: float, size: float, is_binary: bool, *, is_thin: bool
) -> tuple[float, float]:
    """For the mean of `terms` `[n]`, on the scale of [0, 1]."""
    if size < 2:
        return 0.0, 1.0
    count, centred = len(terms), terms - terms.mean()
    variance = float(centred.square().sum()) / (count * (count - 1))
    if is_binary:
        # Wilson's, for as many plain rounds as would have this variance. Few events say little of a variance.
        rounds = value * (1 - value) / variance if variance and 0 < value < 1 else size
        pull = quantile**2 / (min(rounds, size) if is_thin else rounds)
        reach = math.sqrt(pull * value * (1 - value) + pull**2 / 4)
        return (value + pull / 2 - reach) / (1 + pull), (value + pull / 2 + reach) / (1 + pull)
    # A long tail extends its own side. Shifting both ends would follow any outlier away from the truth.
    skew = quantile**2 * float(centred.pow(3).sum() / centred.square().sum().clamp_min(1e-300)) / count / 4
    reach = quantile * math.sqrt(variance * size / (size - 1))
    return value - reach + min(skew, 0), value + reach + max(skew, 0)


def _about_weights(excess: float) -> str:
    if excess < 0:
        return (
            f"about {-excess:.0%} of the rule's choices are ones that the log never makes, or its chances "
            "are wrong; the interval allows any reward for them. Log with a floor"
        )
    return (
        f"the importance weights average {1 + excess:.2f}, not 1, so the chances are wrong or these rows "
        "trained the rule; the interval is widened by as much"
    )


def _reported(value: float, low: float, high: float, size: float, notes: list[str]) -> Evaluation:
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return Evaluation(value, low, high, size, tuple(notes))
