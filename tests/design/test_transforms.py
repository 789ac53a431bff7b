"""Designs under `torch.func`, and the derivatives that they refuse."""

import pytest
import torch
from torch import func
from torch.autograd import forward_ad, functional

import torchbandit as tb


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def mine(matrix):
    return -matrix.inverse().square().sum()


def outputs(arms, *arguments, **options):
    design = tb.optimal_design(arms, *arguments, **options)
    return torch.cat([design.value[..., None], design.weights], -1)


def loss(arms):
    return outputs(arms, 0.1).square().sum()


ARMS = normal(7, 3)


@pytest.mark.parametrize("solver", ["autograd", "newton"])
@pytest.mark.parametrize("criterion", ["D", "A", "I", "c", "G", mine])
def test_jacrev_agrees_with_autograd_and_with_finite_differences(criterion, solver):
    def solve(arms, ridge, earlier, targets, solver=solver, tol=1e-5):
        targets = {"I": targets, "G": targets, "c": targets[0]}.get(criterion)
        information = earlier.T @ earlier / 20
        return outputs(arms, ridge, criterion, solver, tol, information=information, targets=targets)

    inputs = (ARMS, torch.tensor(0.2, dtype=torch.float64), normal(4, 3, seed=2), normal(3, 3, seed=1))
    jacobians = func.jacrev(solve, (0, 1, 2, 3))(*inputs)
    torch.testing.assert_close(jacobians, functional.jacobian(solve, inputs, vectorize=True))

    moves = [normal(*one.shape, seed=5) for one in inputs]
    above, below = (
        solve(*(one + step * move for one, move in zip(inputs, moves, strict=True)), "newton", 1e-11)
        for step in (1e-5, -1e-5)
    )
    slopes = sum((one * move).reshape(8, -1).sum(-1) for one, move in zip(jacobians, moves, strict=True))
    assert slopes[1:].norm() > 0.01
    torch.testing.assert_close(slopes, (above - below) / 2e-5, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("criterion", "DG")
def test_grad_and_vjp_agree_with_backward_on_a_masked_stack(criterion):
    def total(arms):
        return (outputs(arms, 0, criterion, mask=normal(3, 9) > -1) * normal(3, 10, seed=1)).sum()

    arms = normal(3, 9, 3, seed=2).float()
    leaf = arms.clone().requires_grad_()
    (expected := total(leaf)).backward()
    torch.testing.assert_close(func.grad_and_value(total)(arms), (leaf.grad, expected))
    torch.testing.assert_close(func.vjp(total, arms)[1](torch.ones_like(expected))[0], leaf.grad)


def test_a_design_that_only_an_outer_level_follows_keeps_its_gradient():
    def inner(arms):
        return func.grad(lambda factor: factor * loss(1 * arms))(torch.ones((), dtype=torch.float64))

    leaf = ARMS.clone().requires_grad_()
    inner(leaf).backward()
    torch.testing.assert_close((leaf.grad, func.grad(inner)(ARMS)), (func.grad(loss)(ARMS),) * 2)


def test_a_design_of_constants_works_under_a_transform():
    slope = func.grad(lambda prices: prices @ tb.optimal_design(ARMS.tolist()).weights)(normal(7))
    torch.testing.assert_close(slope, tb.optimal_design(ARMS).weights)
    slope = func.grad(lambda prices: (prices * tb.exact_design(ARMS, 9).counts).sum())(normal(7))
    assert slope.tolist() == tb.exact_design(ARMS, 9).counts.tolist()


def test_the_parameters_of_a_users_criterion_get_gradients():
    def solve(ridge):
        return outputs(ARMS, 0, lambda matrix: (matrix + ridge * torch.eye(3)).logdet(), "newton", 1e-9)

    ridge = torch.tensor(0.3, dtype=torch.float64)
    expected = functional.jacobian(lambda ridge: outputs(ARMS, ridge, "D", "newton", 1e-9), ridge)
    torch.testing.assert_close(functional.jacobian(solve, ridge), expected)
    torch.testing.assert_close(func.jacrev(solve)(ridge), expected)


def twice(function):
    leaf = ARMS.clone().requires_grad_()
    (slope,) = torch.autograd.grad(function(leaf) + leaf.pow(3).sum(), leaf, create_graph=True)
    return torch.autograd.grad(slope.sum(), leaf)


def dual():
    with forward_ad.dual_level():
        return loss(forward_ad.make_dual(ARMS, ARMS))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")  # Torch's own, on loading forward mode.
@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: func.vmap(loss)(normal(2, 7, 3)), "runs axis"),
        (lambda: func.vmap(func.grad(loss))(normal(2, 7, 3)), "runs axis"),
        (lambda: func.vmap(lambda ridge: outputs(ARMS, ridge))(torch.ones(2)), "runs axis"),
        (lambda: func.vmap(lambda arms: tb.exact_design(arms, 9).value)(normal(2, 7, 3)), "runs axis"),
        (lambda: func.jvp(loss, (ARMS,), (ARMS,)), "forward-mode"),
        (lambda: func.jacfwd(loss)(ARMS), "forward-mode"),
        (lambda: func.hessian(loss)(ARMS), "forward-mode"),
        (dual, "forward-mode"),
        (lambda: func.jacrev(func.grad(loss))(ARMS), "first derivatives only"),
        (lambda: functional.hessian(loss, ARMS), "first derivatives only"),
        (lambda: twice(lambda arms: tb.optimal_design(arms).value), "first derivatives only"),
        (lambda: twice(lambda arms: tb.optimal_design(arms).weights[0]), "first derivatives only"),
    ],
)
def test_what_would_be_wrong_is_refused(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_product_with_the_jacobian_by_two_backward_passes_is_of_first_order():
    move = normal(7, 3, seed=1)
    torch.testing.assert_close(functional.jvp(loss, ARMS, move)[1], (func.grad(loss)(ARMS) * move).sum())


def test_more_features_than_arms_work_under_a_transform():
    leaf = normal(5, 40).requires_grad_()
    torch.testing.assert_close(func.grad(loss)(leaf.detach()), torch.autograd.grad(loss(leaf), leaf)[0])
