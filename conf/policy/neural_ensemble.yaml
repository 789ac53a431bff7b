_target_: torchbandit.contextual.NeuralEnsemble
batches: 5  # a number of batches, or a list of sizes; null follows growth
growth: 0.02  # update whenever the rounds have grown by this share; 0 is every round
width_scale: 1.0  # multiplies the uncertainty that drives exploration
floor: 0.0  # the least chance of an available arm
steps: 100  # gradient steps in a fit to 40 rows; they grow as the root of the rows
learning_rate: 0.02
