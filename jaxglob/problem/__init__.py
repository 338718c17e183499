"""What is minimised: the search space, the objective and the constraints."""
