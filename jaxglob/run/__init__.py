"""Running a search: step by step from Python, or as one traced program."""
