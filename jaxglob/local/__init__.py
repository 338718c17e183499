"""Local searches that advance by one trial point a step."""
