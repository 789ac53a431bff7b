"""More features than arms: the span gives what the given coordinates would."""

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.design import reference
from tests.support import no_default_device
from torchbandit import _linalg
from torchbandit.design.problem import Request
from torchbandit.design.span import in_span

DIM = 40


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


# Of rank 6, with a repeat.
ARMS = (normal(9, 6) @ normal(6, DIM, seed=1))[[*range(9), 2]] / 10


def width(arms, ridge=0, criterion="D", information=None, targets=None):
    return in_span(Request.of(arms, ridge, criterion, None, information, targets)).arms.shape[-1]


@pytest.mark.parametrize("criterion", "DAIc")
def test_value_and_gap_are_those_of_the_full_matrix(criterion):
    targets = {"I": normal(3, DIM, seed=2), "c": normal(DIM, seed=2)}.get(criterion)
    options = {"information": ARMS[:3].T @ ARMS[:3] / 5, "targets": targets}
    assert width(ARMS, 0.3, criterion, **options) < 14
    prior, rows = 0.3 * np.eye(DIM) + options["information"], np.atleast_2d(targets)

    design = tb.optimal_design(ARMS, 0.3, criterion, "newton", 1e-8, **options)
    assert design.rank == 6 and design.weights[-1] == 0
    assert reference.gap(criterion, ARMS, design.weights, prior, rows) < 2e-8
    exact = tb.exact_design(ARMS, 7, 0.3, criterion, **options)
    for weights, value in ((design.weights, design.value), (exact.counts.double() / 7, exact.value)):
        matrix = reference.information(ARMS, weights, prior)
        assert float(value) == pytest.approx(reference.value(criterion, matrix, rows), rel=1e-10)


@pytest.mark.parametrize("criterion", "DAIG")
def test_results_and_gradients_are_those_of_the_given_coordinates(criterion, monkeypatch):
    def solve():
        targets = [normal(3, 10) @ ARMS] if criterion in "IG" else []
        given = [np.stack([ARMS] * 2), [0, 0.2], ARMS[:2].T @ ARMS[:2] / 9, *targets]
        arms, ridge, information, *targets = inputs = [
            torch.tensor(np.array(one)).requires_grad_() for one in given
        ]
        options = {"information": information, "targets": targets[0] if targets else None}
        design = tb.optimal_design(
            arms, ridge, criterion, "newton", 1e-9, mask=torch.arange(10) > 0, **options
        )
        total = design.value.sum() + (design.weights * torch.tensor(normal(2, 10))).sum()
        return design.weights, design.value, design.rank, torch.autograd.grad(total, inputs)

    narrow = solve()
    monkeypatch.setattr(_linalg, "_NARROW", DIM)
    torch.testing.assert_close(narrow, solve(), atol=1e-4, rtol=1e-4)


def test_the_rounding_of_float32_arms_is_no_direction():
    arms = np.float32(ARMS)
    assert width(arms) == 10 and tb.optimal_design(arms).rank == 6


def test_a_column_in_tiny_units_keeps_its_direction():
    arms = np.c_[ARMS, 1e-30 * normal(10)]
    design, plain = (
        tb.optimal_design(one, 0, "D", "newton", 1e-8) for one in (arms, arms * [*[1] * DIM, 1e30])
    )
    assert design.rank == 7
    torch.testing.assert_close(design.weights, plain.weights, atol=1e-6, rtol=0)


def test_what_lies_outside_the_span_is_not_lost():
    earlier = normal(5, DIM, seed=3)
    design = tb.optimal_design(ARMS, 0.1, information=earlier.T @ earlier)
    matrix = reference.information(ARMS, design.weights, 0.1 * np.eye(DIM) + earlier.T @ earlier)
    assert float(design.value) == pytest.approx(reference.value("D", matrix))
    with pytest.raises(ValueError, match="outside the span"):
        tb.optimal_design(ARMS, criterion="c", targets=earlier[0])


def test_features_too_many_for_a_square_matrix_work_on_the_arms_device():
    arms = torch.tensor(normal(4, 200_000))
    with no_default_device():
        design = tb.optimal_design(arms)
    np.testing.assert_allclose(design.weights, 0.25, atol=1e-3)
    assert float(design.value) == pytest.approx(float((arms @ arms.T / 4).logdet()))
