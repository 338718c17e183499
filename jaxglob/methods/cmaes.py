from jaxglob.methods.multistart import Multistart


class CMAES(Multistart):
    """Placeholder."""
