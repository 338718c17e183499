"""How many searches run side by side on an accelerator, given the work in one."""

FULL = 2**22
"""About so many elements keep a GPU busy. More lanes would only take more memory."""
MOST_LANES = 256
"""Those of a multistart. No method opens more by default."""


def widest(size: int, residuals: int) -> int | None:
    """The cap on the lanes, as a power of two so that few solvers are compiled, or None if none is needed."""
    lanes = max(1, FULL // (size * residuals))
    return None if lanes >= MOST_LANES else 1 << lanes.bit_length() - 1
