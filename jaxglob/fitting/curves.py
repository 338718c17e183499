"""The model of `curve_fit`: its residuals, and whether to trace it or to call it with numbers."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxglob.fitting.leaks import NoTracerLeft
from jaxglob.fitting.samples import Samples, weighted
from jaxglob.problem.layout import array_module, is_traced
from jaxglob.problem.libraries.proxies import wrapped

# Errors that come from the code, and hardly from the point.
_MISTAKES = (NameError, AttributeError, ImportError, TypeError)
# A change of the residuals by this share of their length moves a fit by a small part of its errors.
_AGREEMENT = 0.01


class Curve(NamedTuple):
    f: Callable[..., Any]
    jac: Callable[..., Any] | None
    samples: Samples

    @property
    def args(self) -> tuple[Any, ...]:
        """For the functions below. Checkpoints hold a digest of them, so their order is fixed."""
        return self.f, self.jac, *self.samples

    def traceable_precision(self, size: int) -> bool | None:
        """True if JAX can trace the functions with x64 on, False if only as it is set, and None if not at all."""
        x = self.samples.x
        forms = [x]
        if any(wrapped(leaf) is not leaf for leaf in jax.tree.leaves(x)):
            forms.append(jax.tree.map(wrapped, x))
        for x64 in dict.fromkeys((True, jax.config.jax_enable_x64)):  # type: ignore[attr-defined]
            # Any error that is not about tracers comes again when the model is called with numbers.
            with jax.enable_x64(x64):
                if any(self._traces(form, size) for form in forms):
                    return x64
        return None

    def agrees(self, p: np.ndarray, traced: np.ndarray) -> bool:
        """Whether the model gives the `traced` residuals for numbers too.

        One that catches the errors of tracers, or asks for the type of a parameter, is traced as another function.
        Inside `eval_shape`, a model that uses JAX computes and compiles nothing, and gives no numbers to compare.
        """
        with NoTracerLeft(self.f, self.samples.x):
            found = _in_trace(lambda: np.asarray(_residuals(p, *self.args)))
        if not found or not np.isfinite(found[0]).all():
            return not found or not np.isfinite(traced).all()
        rounding = 1e-9 * np.linalg.norm(weighted(np.asarray(self.samples.y).ravel(), self.samples.weights))
        return bool(np.linalg.norm(found[0] - traced) <= _AGREEMENT * np.linalg.norm(found[0]) + rounding)

    def tried_at(self, p: np.ndarray, is_start: bool) -> "Curve":
        """The curve with `xdata` in a form that the model takes.

        An error at the start of the search is the user's to see. Any other point may just be a bad one.
        """
        errors = []
        for x in _forms(self.samples.x):
            curve = self._replace(samples=self.samples._replace(x=x))
            try:
                with np.errstate(all="ignore"):
                    model = np.asarray(self.f(x, *p))
                _check_shape(model, self.samples.y)
                if self.jac is not None:
                    _jacobian(p, *curve.args)
            except Exception as error:
                errors.append(error)
            else:
                return curve
        if isinstance(errors[0], _MISTAKES) or (is_start and not isinstance(errors[0], ArithmeticError)):
            raise errors[0]
        return self

    def _traces(self, x: Any, size: int) -> bool:
        functions = [function for function in (self.f, self.jac) if function is not None]
        point = jax.ShapeDtypeStruct((size,), jax.dtypes.canonicalize_dtype(float))

        def shapes(p: Any) -> list[Any]:
            return [jnp.asarray(function(x, *p)).shape for function in functions]

        with NoTracerLeft(*functions, x):
            return bool(_in_trace(shapes, point))


def _in_trace(function: Callable[..., Any], *shapes: Any) -> list[Any]:
    """A list with what `function` returned, or an empty one if it raised.

    The error is caught inside, since a trace that fails keeps its conversions of the user's arrays for ever: see
    `model.conversions`.
    """
    found = []

    def attempt(*tracers: Any) -> None:
        with contextlib.suppress(Exception):
            found.append(function(*tracers))

    jax.eval_shape(attempt, *shapes)
    return found


def _forms(x: Any) -> Iterator[Any]:
    """As it was given, and then as an array, since `jax.numpy` takes no Series."""
    yield x
    if hasattr(x, "to_numpy") or isinstance(x, tuple):
        with contextlib.suppress(TypeError, ValueError):
            yield np.asarray(x, float)


def _call(function: Any, xdata: Any, p: Any) -> Any:
    with NoTracerLeft(function, xdata) if is_traced([p]) else contextlib.nullcontext():
        output = function(xdata, *p)
    if isinstance(output, np.ma.MaskedArray):
        # What lies under a mask is no value of the model.
        output = np.where(np.ma.getmaskarray(output), np.nan, output.data)
    return array_module([p]).asarray(output.toarray() if hasattr(output, "toarray") else output)


def _check_shape(model: Any, ydata: Any) -> None:
    if model.shape != ydata.shape and model.size != 1 and ydata.size != 1:
        raise ValueError(
            f"f returned shape {model.shape}, but ydata has shape {ydata.shape}. Make them agree."
        )


def _residuals(p: Any, f: Any, _: Any, xdata: Any, ydata: Any, weights: Any) -> Any:
    # A global search visits places where the model overflows.
    with np.errstate(all="ignore"):
        model = _call(f, xdata, p)
        _check_shape(model, ydata)
        return weighted((model - ydata).ravel(), weights)


def _jacobian(p: Any, _: Any, jac: Any, xdata: Any, ydata: Any, weights: Any) -> Any:
    with np.errstate(all="ignore"):
        return weighted(_call(jac, xdata, p), weights)


def by_rows(jac: Callable[..., Any], xdata: Any, *p: Any) -> Any:
    """For a `jac` that gives a row for each parameter."""
    return _call(jac, xdata, array_module(p).asarray(p)).T


# A checkpoint knows a black box by its name, which is why the functions keep their underscores.
RESIDUALS, JACOBIAN = _residuals, _jacobian
