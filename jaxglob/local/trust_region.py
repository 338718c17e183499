from jaxglob.local.quasi_newton import QuasiNewton


class TrustRegion(QuasiNewton):
    """Placeholder."""
