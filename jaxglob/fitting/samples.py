"""The data of `curve_fit`, checked, with the weights that `sigma` implies."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.problem.layout import array_module, is_traced


class Samples(NamedTuple):
    x: Any
    y: Any
    weights: Any
    """None, one over each standard deviation, or the inverse of the covariance's Cholesky factor; or `Unmasked`."""


class Unmasked(NamedTuple):
    """The points that count, and their weights. The model still gets all of `xdata`, as a convolution needs."""

    rows: Any
    weights: Any


def read_samples(xdata: Any, ydata: Any, sigma: Any, check_finite: Any, nan_policy: Any) -> Samples:
    if not (check_finite is None or isinstance(check_finite, int | np.bool_)):
        raise TypeError(
            f"check_finite must be True, False or None; got {check_finite!r:.80}. Pass bounds by keyword."
        )
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit'; got {nan_policy!r:.80}.")
    omits = nan_policy == "omit" and not check_finite
    y, given_sigma = _floats(ydata), sigma
    is_array = type(xdata) in (list, tuple) or isinstance(xdata, np.ndarray | jax.Array)
    x = _floats(xdata) if is_array else _widened(xdata)
    if y.size == 0:
        raise ValueError("ydata is empty.")
    sigma = None if sigma is None else _read_sigma(_floats(sigma), y)
    masked = None if omits else _masked_points(xdata, ydata, given_sigma, y.shape)
    if omits:
        x, y, sigma = _without_nan(x, y, sigma)
    elif check_finite is not False or nan_policy == "raise":
        refuses_infinity = check_finite or nan_policy is None
        for name, data, given in (("xdata", x, xdata), ("ydata", y, ydata)):
            if isinstance(data, np.ndarray):
                _refuse_gaps(name, data, refuses_infinity, given.mask if np.ma.isMA(given) else np.False_)
    if masked is None:
        return Samples(x, y, None if sigma is None else _weights(sigma))
    rows = np.flatnonzero(~masked)
    weights = None if sigma is None else _weights(sigma[np.ix_(*[rows] * sigma.ndim)])
    if np.ma.is_masked(xdata):
        x = _floats(np.ma.getdata(xdata))
    return Samples(x, array_module([y]).where(masked, 0, y), Unmasked(rows, weights))


def refuse_labelled_gaps(x: Any) -> None:
    """For a fit that has failed. Before that they are no fault, since a model may know what to do with them."""
    if hasattr(x, "to_numpy") and x.ndim == 1:
        _refuse_gaps("xdata", np.asarray(x))


def weighted(rows: Any, weights: Any) -> Any:
    """The residuals, or the rows of their Jacobian, as they are for noise of variance 1."""
    if isinstance(weights, Unmasked):
        return weighted(rows[weights.rows], weights.weights)
    if weights is None:
        return rows
    if weights.ndim == 1:
        return rows * weights.reshape((-1,) + (1,) * (rows.ndim - 1))
    return jnp.matmul(weights, rows, precision="highest") if is_traced([rows]) else weights @ rows


def _floats(data: Any) -> Any:
    xp = array_module(jax.tree.leaves(data))
    data = (
        np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else xp.asarray(data)
    )
    data = data if data.dtype.kind == "c" else xp.asarray(data, float)
    # JAX may hold a float32 conversion of the user's array, but has none of a new view.
    return data.view() if xp is np else data


def _widened(x: Any) -> Any:
    """pandas keeps float32 when a float64 parameter meets it, and differences of such values are noise."""

    def narrow(leaf: Any) -> Any:
        return getattr(leaf, "dtype", None) is not None and leaf.dtype.kind == "f" and leaf.dtype.itemsize < 8

    if type(x) is dict:
        widened = {name: _widened(value) for name, value in x.items()}
        return x if all(widened[name] is x[name] for name in x) else widened
    if not hasattr(x, "to_numpy") or not hasattr(x, "astype"):
        return x
    if hasattr(x, "columns"):
        names = [name for name, column in x.items() if narrow(column)]
        return x.astype(dict.fromkeys(names, float)) if names else x
    return x.astype(float) if narrow(x) else x


def _read_sigma(sigma: Any, y: Any) -> Any:
    """A vector of standard deviations, or a covariance matrix."""
    if sigma.shape == (y.size, y.size) != y.shape:
        return sigma
    if sigma.size != 1 and sigma.shape not in (y.shape, (y.size,)):
        raise ValueError(
            f"sigma must be one number, {y.size} standard deviations or a {y.size} x {y.size} covariance matrix; "
            f"got shape {sigma.shape}."
        )
    return array_module([sigma]).broadcast_to(sigma.ravel(), (y.size,))


def _masked_points(xdata: Any, ydata: Any, sigma: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    masks = []
    for name, data in (("xdata", xdata), ("ydata", ydata), ("sigma", sigma)):
        if not (isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data)):
            continue
        if name == "sigma" and data.shape != shape:
            raise ValueError("A masked sigma must have the shape of ydata. Mask ydata in its place.")
        if data.shape[data.ndim - len(shape) :] != shape:
            raise ValueError(
                f"A masked {name} must have the points along its last axes, but its shape is {data.shape} and that "
                f"of ydata is {shape}. Mask ydata in its place."
            )
        masks.append(np.ma.getmaskarray(data).reshape(-1, *shape).any(axis=0))
    if masks and np.any(masks, axis=0).all():
        raise ValueError("Every point of the data is masked.")
    return np.any(masks, axis=0) if masks else None


def _refuse_gaps(name: str, data: np.ndarray, infinity: Any = True, masked: Any = np.False_) -> None:
    if data.dtype.kind not in "fc":
        return
    if len(gaps := np.argwhere((~np.isfinite(data) if infinity else np.isnan(data)) & ~masked)):
        raise ValueError(
            f"{name} has NaN or infinity at {len(gaps)} of its {data.size} entries, first at {name}{gaps[0].tolist()}. "
            "Drop those points, or pass nan_policy='omit' to leave out NaN."
        )


def _without_nan(x: Any, y: Any, sigma: Any) -> tuple[Any, Any, Any]:
    if is_traced([x, y]):
        raise TypeError("nan_policy='omit' changes the size of the data, so they cannot be traced.")
    try:
        given, x = x, _floats(x)
    except (TypeError, ValueError):
        if np.isnan(y).any():
            raise TypeError(
                f"nan_policy='omit' cannot drop points from xdata, a {type(x).__name__}. Pass an array, or "
                "leave nan_policy out and mask ydata with numpy.ma.masked_invalid."
            ) from None
        return x, y, sigma
    if not (np.isnan(x).any() or np.isnan(y).any()):
        return given, y, sigma
    if y.ndim != 1 or x.shape[-1:] != y.shape:
        raise ValueError(
            f"nan_policy='omit' needs a vector ydata, along the last axis of xdata; got {y.shape} and {x.shape}."
        )
    kept = ~(np.isnan(y) | np.isnan(x).reshape(-1, len(y)).any(axis=0))
    if not kept.any():
        raise ValueError("Every point of the data holds a NaN.")
    return x[..., kept], y[kept], None if sigma is None else sigma[np.ix_(*[kept] * sigma.ndim)]


def _weights(sigma: Any) -> Any:
    xp = array_module([sigma])
    if sigma.ndim == 1:
        if xp is np and len(bad := np.flatnonzero(~(np.abs(sigma) > 0))):
            raise ValueError(f"sigma[{bad[0]}] is {sigma[bad[0]]}, but a standard deviation must be above 0.")
        return 1 / sigma
    if xp is np:
        _refuse_gaps("sigma", sigma)
    try:
        return xp.linalg.inv(xp.linalg.cholesky(sigma))
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma is a matrix, so it must be a covariance: symmetric and positive definite."
        ) from None
