from itertools import product

import numpy as np
import pytest
import torch

import torchbandit as tb
from tests.design import reference
from tests.support import no_default_device
from torchbandit.design import ConvergenceWarning
from torchbandit.design.criteria import Criterion
from torchbandit.design.problem import Request

both_solvers = pytest.mark.parametrize("solver", ["autograd", "newton"])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("criterion", "DAIcG")
def test_both_solvers_agree_with_cvxpy_and_their_gap_bounds_the_distance(criterion, seed):
    random = np.random.default_rng(seed)
    dim = int(random.integers(2, 5))
    arms = random.standard_normal((int(random.integers(dim, 30)), dim))
    ridge, earlier = (0, 0.3)[seed % 2], random.standard_normal((seed // 2 * 2, dim))
    targets = random.standard_normal((1 if criterion == "c" else 5, dim))
    options = {"I": {"targets": targets}, "G": {"targets": targets}, "c": {"targets": targets[0]}}.get(
        criterion, {}
    )
    prior = ridge * np.eye(dim) + earlier.T @ earlier
    optimum = reference.cvxpy_value(criterion, arms, prior, targets)
    for solver, tol in (("autograd", 1e-3), ("newton", 1e-8)):
        design = tb.optimal_design(
            arms, ridge, criterion, solver, tol, information=earlier.T @ earlier, **options
        )
        value = reference.value(criterion, reference.information(arms, design.weights, prior), targets)
        assert float(design.value) == pytest.approx(value, rel=1e-6)
        shortfall = (optimum - value) / dim if criterion == "D" else value / optimum - 1
        assert -1e-5 <= shortfall <= design.gap + 1e-5
        assert design.gap <= tol


@both_solvers
@pytest.mark.parametrize("criterion", "DAI")
def test_the_gap_is_that_of_the_returned_weights_over_all_arms(criterion, solver):
    arms = normal(3000, 6)
    design = tb.optimal_design(arms, 0.01, criterion, solver)
    assert float(design.weights.sum()) == pytest.approx(1, abs=1e-12)
    assert design.weights.min() == 0
    assert float(design.gap) == pytest.approx(
        reference.gap(criterion, arms, design.weights, 0.01, arms), abs=1e-9
    )


@both_solvers
@pytest.mark.parametrize(
    "arms",
    [
        tb.envs.sphere(500, 4).arms.numpy(),
        np.array([[1, *signs] for signs in product((-1, 1), repeat=7)]),
        np.tile(normal(6, 3), (200, 1)),
        reference.polynomial(np.linspace(-1, 1, 5001), 4),
    ],
    ids=["sphere", "factorial", "repeated", "fine grid"],
)
def test_the_support_is_bounded_where_many_arms_tie(arms, solver):
    design, dim = tb.optimal_design(arms, solver=solver), arms.shape[1]
    assert (design.weights > 0).sum() <= dim * (dim + 1) // 2 + 1
    assert reference.gap("D", arms, design.weights) == pytest.approx(float(design.gap), abs=1e-9)


@both_solvers
@pytest.mark.parametrize("deficient", [False, True])
def test_d_optimal_weights_ignore_the_units_of_the_columns(solver, deficient):
    arms = normal(80, 4) @ normal(4, 6, seed=1) if deficient else normal(80, 6)
    units = 10.0 ** np.arange(-5, 6, 2)
    plain, rescaled = (tb.optimal_design(one, solver=solver) for one in (arms, arms * units))
    torch.testing.assert_close(rescaled.weights, plain.weights, atol=1e-7, rtol=0)
    assert rescaled.rank == plain.rank == (4 if deficient else 6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rank_is_judged_at_the_precision_given(dtype):
    a = torch.linspace(-1, 1, 9, dtype=dtype)
    design = tb.optimal_design(torch.stack([a, a * 2.1, torch.full_like(a, 3), a * 0.3 + 1], 1))
    assert design.rank == 2
    np.testing.assert_allclose(design.weights, [0.5, *[0] * 7, 0.5], atol=1e-3)
    faint = torch.tensor([[1, 1], [1, 1 + 2**-22]], dtype=dtype)
    assert tb.optimal_design(faint).rank == (1 if dtype is torch.float32 else 2)


@pytest.mark.parametrize("criterion", "DAI")
def test_rank_deficient_arms_are_solved_in_an_orthonormal_basis_of_their_span(criterion):
    inner, (rotation, _) = normal(30, 3), np.linalg.qr(normal(7, 3, seed=1))
    flat, embedded = (
        tb.optimal_design(arms, 0, criterion, "newton", 1e-9) for arms in (inner, inner @ rotation.T)
    )
    torch.testing.assert_close(embedded.weights, flat.weights, atol=1e-6, rtol=0)
    torch.testing.assert_close(embedded.value, flat.value)


@both_solvers
@pytest.mark.parametrize("criterion", "DAIG")
def test_many_problems_match_each_alone(criterion, solver):
    arms, ridge, mask = normal(4, 40, 3), np.array([0, 0.1, 0, 5]), normal(4, 40, seed=1) > 0
    mask[2] = np.arange(40) < 2
    together = tb.optimal_design(arms, ridge, criterion, solver, mask=mask)
    assert not together.weights[~mask].any()
    assert together.rank.tolist() == [3, 3, 2, 3]
    for run in range(4):
        alone = tb.optimal_design(arms[run][mask[run]], ridge[run], criterion, "newton", 1e-7)
        assert float(together.value[run]) == pytest.approx(float(alone.value), rel=1e-3, abs=3e-3)


def test_bounding_the_support_puts_no_weight_on_masked_arms():
    arms = tb.envs.sphere(200, 7, runs=12).arms
    mask = torch.tensor(normal(12, 200) > 0)
    design = tb.optimal_design(arms, mask=mask)
    assert not design.weights[~mask].any()
    assert (design.weights > 0).sum(-1).max() <= 29


def test_shared_arms_take_the_runs_axis_of_another_argument():
    design = tb.optimal_design(np.diag([2, 1]), [0, 100], solver="newton", tol=1e-9)
    np.testing.assert_allclose(design.weights, [[0.5, 0.5], [1, 0]], atol=1e-8)


@both_solvers
@pytest.mark.parametrize("criterion", "DAIG")
@pytest.mark.parametrize("ridge", [0, 1e-12, 1e9])
@pytest.mark.parametrize(
    "arms",
    [np.zeros((3, 2)), [[2.0]], [[0], [1], [-3]], normal(2, 5), [[0, 0], [1, 0], [1, 0]]],
    ids=["zero", "one arm", "one feature", "K<d", "zero and repeated"],
)
def test_degenerate_arms_give_a_certified_design(arms, ridge, criterion, solver):
    design = tb.optimal_design(arms, ridge, criterion, solver)
    assert float(design.weights.sum()) == pytest.approx(1)
    assert design.value.isfinite()
    assert design.rank == np.linalg.matrix_rank(np.array(arms))
    assert 0 <= design.gap <= (1e-3 if np.any(arms) else 0)


@both_solvers
def test_a_users_criterion_sees_the_given_coordinates(solver):
    arms = normal(25, 3) * [1, 5, 0.3]
    mine = tb.optimal_design(arms, 0.1, lambda matrix: -torch.trace(matrix.inverse()), solver, 1e-6)
    built_in = tb.optimal_design(arms, 0.1, "A", "newton", 1e-9)
    torch.testing.assert_close(mine.weights, built_in.weights, atol=1e-4, rtol=0)
    torch.testing.assert_close(mine.value, -built_in.value, rtol=1e-5, atol=0)
    linear = tb.optimal_design(arms, 0.1, torch.trace, solver)
    assert linear.weights[np.square(arms).sum(1).argmax()] > 0.99


@pytest.mark.parametrize("criterion", "DAG")
def test_closed_form_derivatives_match_autograd(criterion):
    problem = next(Request.of(normal(2, 9, 3), 0.2, criterion, None, None, None).problems())
    rows = problem.basis.vectors(problem.arms)
    matrix = problem.prior + rows[:, :5].mT @ rows[:, :5]
    by_autograd = Criterion.expansion(problem.criterion, rows, matrix)
    torch.testing.assert_close(problem.criterion.expansion(rows, matrix), by_autograd)
    for closed_form in (problem.criterion.gradient, problem.criterion.differentiable_gradient):
        torch.testing.assert_close(closed_form(rows, matrix), by_autograd[1])
    torch.testing.assert_close(problem.scores(problem.criterion.sensitivity(matrix)), by_autograd[1])


@both_solvers
@pytest.mark.parametrize("limit", [{"max_steps": 1}, {"time_limit": 1e-9}])
def test_a_solve_at_its_limit_warns_and_returns_an_honest_gap(limit, solver):
    arms = normal(300, 6)
    with pytest.warns(ConvergenceWarning, match="gap of"):
        design = tb.optimal_design(arms, solver=solver, tol=1e-8, **limit)
    assert 1e-8 < float(design.gap) == pytest.approx(reference.gap("D", arms, design.weights))
    assert (design.weights > 0).sum() <= 22


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"arms": [[1, np.nan]]}, r"arms\[0, 1\] is nan"),
        ({"arms": [1, 2]}, "must have shape"),
        ({"regularization": -1}, "at least 0"),
        ({"criterion": "E"}, "D, A, I, c, G"),
        ({"solver": "newtn"}, "did you mean 'newton'"),
        ({"tol": 0}, "tol must be"),
        ({"mask": [False, False]}, "at least one arm"),
        ({"mask": [0, 2]}, "true or false"),
        ({"mask": [True]}, "mask must have shape"),
        ({"criterion": "c"}, "pass it as targets"),
        ({"targets": [[1, 0, 0]]}, "targets are for"),
        ({"criterion": "c", "targets": [0, 0, 1]}, "outside the span"),
        ({"criterion": "G", "targets": [[1, 0]]}, "targets must have shape"),
        ({"information": -np.eye(3)}, "positive semidefinite"),
        ({"criterion": lambda matrix: matrix}, "one number"),
        ({"criterion": lambda matrix: matrix.inverse().trace(), "regularization": 1}, "negate a cost"),
        ({"criterion": torch.logdet}, "add regularization"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tb.optimal_design(**{"arms": np.eye(3)[:2]} | options)


@both_solvers
@pytest.mark.parametrize("criterion", ["D", "A", "I", "G", torch.logdet])
def test_stays_on_the_arms_device(criterion, solver):
    arms = tb.envs.sphere(200, 2, runs=2).arms.requires_grad_()
    with no_default_device():
        design = tb.optimal_design(arms, 0.1, criterion, solver, 0.05)
    assert design.weights.device == arms.device


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_works_where_autograd_is_off(mode):
    arms = normal(30, 3)
    with mode():
        design = tb.optimal_design(torch.tensor(arms), criterion="I")
    assert torch.equal(design.weights, tb.optimal_design(arms, criterion="I").weights)
