from jaxglob.methods.multistart import Multistart


class VNS(Multistart):
    """Placeholder."""
