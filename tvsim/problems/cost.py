"""The cost contract: what solvers and analyses may ask of a problem's smooth cost, and of its set."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from tvsim.compiler.arrays import Array, compact, namespace
from tvsim.compiler.parametric import Parametric
from tvsim.problems.sample import Sample


class Form(NamedTuple):
    """What is known of a cost for every x and every sample. The defaults claim nothing."""

    affine_in_y: bool = False  # of the gradient
    hessian_depends_on_y: bool = True
    is_quadratic: bool = False
    has_diagonal_hessian: bool = False
    depends_on_last: bool = True
    hessian_depends_on_last: bool = True  # if only by being void at the first sample


class Bounds(NamedTuple):
    """lower ⪯ Hessian ⪯ upper, each a matrix or 0. None is a side with no known bound."""

    lower: Any = None
    upper: Any = None


class Cost(Parametric, ABC):
    """f(x; sample), smooth and convex in x. A subclass gives its value, its gradient and the Hessian's products.

    Each method takes NumPy or JAX arrays, with vectors along the last axis and leading axes that broadcast. It
    honours the sample's weights. The cost's floats are arguments of compiled code, as `Parametric` describes.

    Attributes
    ----------
    n, d : int
        The sizes of x and y.
    form : Form
    bounds : Bounds
        On the Hessian, for every x and y, given a last decision. Compiled code cannot see them.
    constant_hessian : array or None
        The Hessian if nothing changes it, as a vector if it is diagonal.
    """

    left_out: ClassVar[tuple[str, ...]] = ("bounds",)
    #: Whether `bounds` come from a look at each term. If not, μ and L are estimated where they are not given.
    has_bounds_by_form: ClassVar[bool] = True

    def __init__(self, n: int, d: int, form: Form, bounds: Bounds) -> None:
        self.n, self.d, self.form, self.bounds = n, d, form, bounds
        self.constant_hessian: Array = None
        if form.is_quadratic and not (form.hessian_depends_on_y or form.hessian_depends_on_last):
            x, sample = np.ones(n), Sample(np.ones(d))
            diagonal = form.has_diagonal_hessian
            self.constant_hessian = (
                self.hessian_product(x, sample, x) if diagonal else compact(self.hessian(x, sample))
            )

    @abstractmethod
    def value(self, x: Array, sample: Sample) -> Array:
        """f."""

    @abstractmethod
    def gradient(self, x: Array, sample: Sample) -> Array:
        """∇ₓf."""

    @abstractmethod
    def hessian_product(self, x: Array, sample: Sample, directions: Array) -> Array:
        """∇ₓₓf times each direction."""

    def hessian(self, x: Array, sample: Sample) -> Array:
        """∇ₓₓf, of shape (n, n)."""
        return self.hessian_product(x[..., None, :], sample.widened(), np.eye(self.n))

    def mixed_product(self, x: Array, sample: Sample, directions: Array) -> Array:
        """The change of the gradient as y moves along each direction."""
        return _change(lambda y: self.gradient(x, sample._replace(y=y)), sample.y, directions)

    def third_product(self, x: Array, sample: Sample, first: Array, second: Array) -> Array:
        """The change of `hessian_product(x, sample, first)` as x moves along `second`."""
        return _change(lambda x: self.hessian_product(x, sample, first), x, second)


class ProxOnSet(Protocol):
    """The minimizer of a distance from v plus g, on the constraints' set. `constrained_prox` is the true one.

    A step reaches g and the set only through this, and through the regularizer's `prox`, `prox_derivative` and
    `project`. So a problem with other such parts, and another `Cost`, sees every call that a diagram makes.
    """

    def __call__(
        self,
        shape: Any,
        v: Array,
        metric: Any,
        search: Any,
        directions: Array = None,
        *,
        penalized: bool = True,
        limit: int | None = None,
    ) -> tuple[Array, Array, Any]: ...


def _change(function: Any, point: Array, directions: Array) -> Array:
    with jax.enable_x64(True):
        points, tangents = jnp.broadcast_arrays(point, directions)
        change = jax.jvp(function, (points,), (tangents,))[1]
    # Outside that scope, a caller's arithmetic on one of JAX's arrays would be in single precision.
    is_numpy = namespace(point, directions) is np and not isinstance(change, jax.core.Tracer)
    return np.array(change) if is_numpy else change
