"""Lookahead's constants, tuned by simulation on the settings of `python -m experiments.planners`.

To judge another value, run that command with a `--seed` other than the 0 on which the docs report.
"""

FIRST_PULLS = 1.15  # Per unknown, when batches are plentiful.
# Beyond the usual number of batches the first one shrinks, as a trained planner's does.
USUAL_BATCHES, FIRST_DECAY = 5, 0.6

# The arms that are planned with.
FEWEST_ARMS, MOST_ARMS = 32, 4096
CUTOFF = 0.3  # An arm is listed if it could win back this share of the cost of one pull,
PAYOFF_DECAY = 0.3  # over a number of pulls that falls with the batches left, to this power.
ARMS_PER_PULL = 5  # In a batch of fixed size.
BEST_ARMS_PER_PULL, BEST_FEWEST_ARMS = 0.8, 8  # For the objective "best".
LOTTERY = 1.25  # How much luck counts in listing untried arms.

# The descent.
STEPS, RATE, MOMENTUM, LONGEST_STEP = 12, 0.7, 0.5, 1.5
PRICES = (1.0, 1.0, 1.8, 1.8, 2.3, 2.5)  # Factors of the future cost with 1, 2, ... batches left.
FILL_COST = 0.02  # A short batch is filled with the leader, for at most this share of the regret so far.
LARGEST_SHARE = 0.7  # Of the pulls left, for a batch that sizes itself.
DECISIVE = 8  # An arm starts with at most this many pulls per squared ratio of noise to gap.

# So few draws rule nothing out: each challenger keeps some share, and some ties with the leader.
LEAST_SHARE, LEAST_TIES = 0.02, 0.1
