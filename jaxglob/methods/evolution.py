from jaxglob.methods.multistart import Multistart


class Evolution(Multistart):
    """Placeholder."""
