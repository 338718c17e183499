from jaxglob.local.quasi_newton import QuasiNewton


class Optax(QuasiNewton):
    """Placeholder."""
