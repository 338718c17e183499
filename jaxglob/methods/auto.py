from jaxglob.methods.multistart import Multistart


class Auto(Multistart):
    """Placeholder."""
