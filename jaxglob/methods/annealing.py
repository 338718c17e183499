from jaxglob.methods.multistart import Multistart


class Annealing(Multistart):
    """Placeholder."""
