from jaxglob.methods.multistart import Multistart


class Genetic(Multistart):
    """Placeholder."""
