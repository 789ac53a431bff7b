_target_: torchbandit.policies.Lookahead
batches: 5  # or a list of sizes that add up to the horizon
objective: regret  # or best
capacity: null  # the most pulls of one arm; null is no limit
model: hierarchical  # or kernel, which also learns curves, interactions and shifts
