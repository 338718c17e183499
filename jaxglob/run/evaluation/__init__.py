"""Evaluating the points that a step asks for, with a JAX function."""
