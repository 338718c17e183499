"""Variables that methods see by their logarithm."""

from typing import Any, NamedTuple

from jaxglob.backend import Array, namespace, select
from jaxglob.problem.magnitudes import Ruler
from jaxglob.problem.space import Space


class Coordinates(NamedTuple):
    """The map between the user's space and that of the method. Without `log_scale` they are one."""

    user: Space
    search: Space

    @classmethod
    def of(cls, user: Space) -> "Coordinates":
        if user.logarithmic is None:
            return cls(user, user)
        xp, chosen = user.xp, user.logarithmic

        def log(x: Any) -> Any:
            return None if x is None else _log_where(chosen, x)

        start_lower, start_upper = log(user.start_lower), log(user.start_upper)
        width = xp.where(start_upper > start_lower, start_upper - start_lower, 1)
        # Whole numbers are rounded in the user's units, so to a method their logarithms are not whole.
        integer = None if user.integer is None else user.integer & ~chosen
        ruler = select(xp.asarray(chosen), Ruler(0 * width, width, width, width, width), user.ruler)
        search = user._replace(
            lower=xp.where(chosen & (user.lower <= xp.finfo(user.dtype).tiny), -xp.inf, log(user.lower)),
            upper=log(user.upper),
            start_lower=start_lower,
            start_upper=start_upper,
            scale=xp.where(chosen, width, user.scale),
            x0=log(user.x0),
            starts=log(user.starts),
            integer=integer if integer is not None and integer.any() else None,
            ruler=ruler,
            logarithmic=None,
        )
        return cls(user, search)

    def to_user(self, points: Array) -> Array:
        """The nearest allowed points. A bound maps to the bound itself, however the exponential rounds."""
        user, search = self
        points = search.project(points)
        if user.logarithmic is None:
            return points
        xp = user.xp
        x = xp.minimum(xp.exp(points), xp.finfo(user.dtype).max)
        x = xp.where(points <= search.lower, user.lower, xp.where(points >= search.upper, user.upper, x))
        return user.project(xp.where(user.logarithmic, x, points))

    def to_search(self, x: Array) -> Array:
        user, search = self
        if user.logarithmic is None:
            return x
        xp = user.xp
        points = xp.clip(_log_where(user.logarithmic, x), search.lower, search.upper)
        at_lower = (x <= user.lower) & xp.isfinite(search.lower)
        return xp.where(at_lower, search.lower, xp.where(x >= user.upper, search.upper, points))

    def slopes(self, x: Array) -> Array | None:
        """For a batch, the derivative of each variable by its coordinate, or None if all are 1."""
        return None if self.user.logarithmic is None else self.user.xp.where(self.user.logarithmic, x, 1)


def _log_where(chosen: Any, x: Array) -> Array:
    xp = namespace(x)
    return xp.where(chosen, xp.log(xp.where(chosen, x, 1)), x)
