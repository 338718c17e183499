"""The time from starting a script to its answer, in new processes with nothing cached."""
