"""Training a planner: the problems that it meets, its steps under Lightning, and the job."""
