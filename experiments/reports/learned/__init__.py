"""The measurements of trained planners, for `python -m experiments.planners --learned`."""
