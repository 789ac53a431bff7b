"""What `experiments.bench` measures against: CVXPY's D-optimal design, and a NumPy BLAE on top of it."""

import math
import warnings

import numpy as np

from torchbandit.policies.parts.schedule import max_batches


def cvxpy_design(arms: np.ndarray, regularization: float = 0.0) -> np.ndarray:
    """Weights `[K]` by Clarabel, with M as one linear map of them, which is CVXPY's fastest form."""
    import cvxpy as cp

    num_arms, dim = arms.shape
    weights = cp.Variable(num_arms, nonneg=True)
    outer = np.einsum("ki,kj->ijk", arms, arms).reshape(dim * dim, num_arms)
    matrix = cp.reshape(outer @ weights, (dim, dim), order="C") + regularization * np.eye(dim)
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Maximize(cp.log_det(matrix)), [cp.sum(weights) == 1]).solve(solver=cp.CLARABEL)
    return np.asarray(weights.value)


def numpy_blae(arms: np.ndarray, means: np.ndarray, horizon: int, random: np.random.Generator) -> float:
    """The regret of one run, with the paper's defaults. Like ours, it draws sums and never single pulls."""
    (num_arms, dim), log_risk = arms.shape, math.log(max_batches(horizon) * horizon)
    beta_1 = 2 * (math.sqrt(math.log(8 * math.pi * dim) + (dim - 1) * math.log(64 / 15) + 2 * log_risk) + 1)
    active, leader, left, regret, batch = np.arange(num_arms), 0, horizon, 0.0, 0
    while left and len(active) > 1:
        batch += 1
        x, size, rate = arms[active], horizon ** (1 - 0.5**batch), len(active) / num_arms
        weights = cvxpy_design(x, 1 / (rate * size))
        shares = rate * np.where(weights > 1e-5, weights, 0) + (1 - rate) * (active == leader)
        order = np.argsort(active != leader, kind="stable")
        counts = np.zeros(len(active))
        counts[order] = np.diff(np.ceil(size * shares[order]).cumsum().clip(max=left), prepend=0)
        left, regret = left - int(counts.sum()), regret + counts @ (means.max() - means[active])

        sums = counts * means[active] + np.sqrt(counts) * random.standard_normal(len(active))
        whitened = x @ np.linalg.cholesky(np.linalg.inv(np.eye(dim) + x.T @ (counts[:, None] * x)))
        kernel = whitened @ whitened.T
        estimates, squares = kernel @ sums, kernel.diagonal()
        beta_2 = math.sqrt(2 * (math.log(len(active) * (len(active) - 1)) + log_risk)) + 1
        threshold = math.sqrt((squares[:, None] + squares - 2 * kernel).max()) * min(beta_1, beta_2)
        leader, active = active[estimates.argmax()], active[estimates.max() - estimates <= threshold]
    return regret + left * (means.max() - means[leader])


def numpy_linucb(arms: np.ndarray, means: np.ndarray, noise: np.ndarray) -> float:
    """The regret of one run with our defaults, a round for each entry of `noise`. A round costs O(K d)."""
    inverse, variances = np.eye(arms.shape[1]), np.square(arms).sum(1)
    estimates, pulls, gain = np.zeros(len(arms)), np.zeros(len(arms)), 2 * math.log(len(noise))
    for error in noise.tolist():
        arm = (estimates + (math.sqrt(gain) + 1) * np.sqrt(variances)).argmax()
        reach = inverse @ arms[arm]
        covariances = arms @ reach
        spread = 1 + covariances[arm]
        estimates += covariances * ((means[arm] + error - estimates[arm]) / spread)
        variances -= covariances * covariances / spread
        inverse -= reach[:, None] * (reach / spread)
        gain += math.log(spread)
        pulls[arm] += 1
    return float(pulls @ (means.max() - means))


def numpy_lints(arms: np.ndarray, means: np.ndarray, noise: np.ndarray, normals: np.ndarray) -> float:
    """As `numpy_linucb`, for Thompson sampling with the standard `normals` `[rounds, d]`."""
    inverse, moments, pulls = np.eye(arms.shape[1]), np.zeros(arms.shape[1]), np.zeros(len(arms))
    for error, normal in zip(noise.tolist(), normals, strict=True):
        arm = (arms @ (inverse @ moments + np.linalg.cholesky(inverse) @ normal)).argmax()
        point = arms[arm]
        reach = inverse @ point
        inverse -= reach[:, None] * (reach / (1 + point @ reach))
        moments += (means[arm] + error) * point
        pulls[arm] += 1
    return float(pulls @ (means.max() - means))
