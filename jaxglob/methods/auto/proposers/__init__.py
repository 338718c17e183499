"""The sources of starts, one in each file."""
