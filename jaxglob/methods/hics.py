from jaxglob.methods.multistart import Multistart


class HiCS(Multistart):
    """Placeholder."""
