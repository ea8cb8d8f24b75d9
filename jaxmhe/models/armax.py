"""The ARMAX model and its observer form."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmhe.arguments import checks, limits
from jaxmhe.arguments.checks import Numbers
from jaxmhe.display.printing import printable
from jaxmhe.models import polynomials
from jaxmhe.models.noise import Gaussian, Noise, StudentT
from jaxmhe.models.noise_lists import described
from jaxmhe.models.polynomials import companion_times, padded
from jaxmhe.models.protocol import Equations, Model, require_model
from jaxmhe.models.season import Season


class ObserverForm(Equations):
    """x[k+1] = Φₐ x[k] + Γ u[k] + Ω e[k] and y[k] = x[k][0] + D u[k] + e[k], about the operating point."""

    a: Float[Array, " state"]  #: a₁ … aₙ, which make the companion matrix Φₐ
    c: Float[Array, " state"]  #: c₁ … cₙ, which make Φ
    input_gain: Float[Array, "state inputs"]  #: Γ
    noise_gain: Float[Array, " state"]  #: Ω
    feedthrough: Float[Array, " inputs"]  #: D
    y_offset: Float[Array, ""]
    u_offset: Float[Array, " inputs"]

    wrap: ClassVar[None] = None  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return ()

    def transition(self, x: Float[Array, " state"], u: Float[Array, " inputs"], w: Float[Array, ""]) -> Array:
        return companion_times(self.a, x) + self.input_effect(u) + self.noise_gain * w

    def measurement(self, x: Float[Array, " state"], u: Float[Array, " inputs"]) -> Float[Array, ""]:
        return x[0] + self.output_offset(u)

    def jumped(self, x: Float[Array, " state"], jump: Float[Array, ""]) -> Float[Array, " state"]:
        return x + jnp.where(jnp.arange(len(x)) == 0, jump, 0)

    def input_effect(self, u: Float[Array, " inputs"]) -> Float[Array, " state"]:
        """Γu."""
        return (self.input_gain * (u - self.u_offset)[None]).sum(1)

    def output_offset(self, u: Float[Array, "*time inputs"]) -> Float[Array, "*time"]:
        """Give the part of y that is not the state's or the noise's."""
        terms = (gain * (u[..., j] - self.u_offset[j]) for j, gain in enumerate(self.feedthrough))
        return sum(terms, self.y_offset)


class ARMAX(Model):
    """The process A(q)(y − y_offset) = Σⱼ Bⱼ(q)(uⱼ − u_offsetⱼ) + C(q)e.

    Polynomials are in ascending powers of q⁻¹. With offsets removed, the state-space form is

        x[k+1] = Φₐ x[k] + Γ u[k] + Ω e[k],    y[k] = x[k][0] + D u[k] + e[k].

    Args:
        a: The coefficients of A, starting with 1.
        b: One polynomial, one for each input, or None for no input. Its leading zeros are the delay.
        c: The coefficients of C, starting with 1. C must be stable.
        noise: The distribution of e.
        y_offset: The output at the operating point.
        u_offset: The inputs at the operating point: one for all, or one for each. None is 0.
        season: What the time of day, week or year adds to y.
    """

    a: Float[Array, " a_length"]
    b: Float[Array, "*inputs b_length"] | None
    c: Float[Array, " c_length"]
    noise: StudentT | Gaussian
    y_offset: Float[Array, ""]
    u_offset: Float[Array, " inputs"]
    # One or none. With a second field that is None, `eqx.tree_at` could not find a `b` that is.
    _seasons: tuple[Season, ...] = eqx.field(default=(), kw_only=True)

    is_innovation_form: ClassVar[bool] = True

    def __init__(
        self,
        a: Numbers,
        b: Numbers | None = None,
        c: Numbers = (1.0,),
        noise: StudentT | Gaussian | None = None,
        y_offset: Numbers = 0.0,
        u_offset: Numbers | None = None,
        season: Season | None = None,
    ) -> None:
        if not isinstance(season, Season | None):
            raise ValueError(f"season must be a Season, such as Season([[1, 0, -1]]), not a {type(season).__name__}.")
        self._seasons = () if season is None else (season,)
        if not isinstance(noise, StudentT | Gaussian):
            raise ValueError(f"noise must be StudentT(nu, sigma) or Gaussian(sigma), not {noise!r}.")
        self.noise = noise
        self.a = checks.floats(_monic(a, "a"))
        self.b = _input_polynomials(b)
        self.c = checks.floats(_stable(_monic(c, "c")))
        self.y_offset = checks.floats(checks.scalar(checks.finite(y_offset, "y_offset"), "y_offset"))
        u_offset = checks.finite(0.0 if u_offset is None else u_offset, "u_offset")
        self.u_offset = checks.one_or_each(u_offset, "u_offset", self.inputs, "input")

    @property
    def season(self) -> Season | None:
        """What the time of day, week or year adds to y."""
        return self._seasons[0] if self._seasons else None

    @property
    def order(self) -> int:
        """n, the length of the state."""
        lengths = [polynomial.shape[-1] for polynomial in (self.a, self.b, self.c) if polynomial is not None]
        return max(2, *lengths) - 1

    @property
    def inputs(self) -> int:
        """The number of inputs."""
        if self.b is None:
            return 0
        return 1 if self.b.ndim == self.a.ndim else self.b.shape[-2]

    @property
    def transition(self) -> Float[Array, "state state"]:
        """Φₐ, whose eigenvalues are the roots of A."""
        return companion_times(a_coefficients(self), jnp.eye(self.order, dtype=self.dtype))

    @property
    def observer_transition(self) -> Float[Array, "state state"]:
        """Φ = Φₐ − ΩH, whose eigenvalues are the roots of C."""
        return companion_times(c_coefficients(self), jnp.eye(self.order, dtype=self.dtype))

    @property
    def input_gain(self) -> Float[Array, "state inputs"]:
        """Γ."""
        return b_rows(self)[:, 1:].T - jnp.outer(a_coefficients(self), self.feedthrough)

    @property
    def noise_gain(self) -> Float[Array, " state"]:
        """Ω."""
        return c_coefficients(self) - a_coefficients(self)

    @property
    def feedthrough(self) -> Float[Array, " inputs"]:
        """D."""
        return b_rows(self)[:, 0]

    def settled_state(self, y: Numbers, u: Numbers | None = None) -> Float[Array, " state"]:
        """Find the state after the output and the inputs have stood still.

        Args:
            y: The output, less any season.
            u: The inputs. None is the operating point.

        Returns:
            An `x0` for a log that starts there.
        """
        u = self.u_offset if u is None else checks.as_inexact(u, self.dtype).reshape(-1)
        from_inputs = ((u - self.u_offset)[:, None] * b_rows(self)[:, 1:]).sum(0)
        from_output = -a_coefficients(self) * (checks.as_inexact(y, self.dtype) - self.y_offset)
        return jnp.cumsum((from_inputs + from_output)[::-1])[::-1]

    @property
    def output_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def dtype(self) -> np.dtype:
        return self.a.dtype

    @property
    def process_noise(self) -> Noise:
        return self.noise

    @property
    def sensor_noise(self) -> Noise:
        return self.noise

    @property
    def equations(self) -> ObserverForm:
        return ObserverForm(
            a=a_coefficients(self),
            c=c_coefficients(self),
            input_gain=self.input_gain,
            noise_gain=self.noise_gain,
            feedthrough=self.feedthrough,
            y_offset=self.y_offset,
            u_offset=self.u_offset,
        )

    def _known_matrices(self) -> tuple[np.ndarray, ...]:
        def to_full_length(polynomials: Array | None) -> np.ndarray:
            rows = np.zeros((0, 1)) if polynomials is None else np.atleast_2d(np.asarray(polynomials, float))
            return np.pad(rows, ((0, 0), (0, self.order + 1 - rows.shape[1])))

        a = to_full_length(self.a)[:, 1:].T
        b = to_full_length(self.b).T
        first = np.eye(1, self.order)
        return np.eye(self.order, k=1) - a @ first, b[1:] - a @ b[:1], first, b[:1]

    def has_feedthrough(self) -> bool:
        return self.b is not None and bool(np.asarray(self.b)[..., 0].any())

    def rounding_gain(self) -> float:
        """The observer divides by C."""
        a = np.asarray(self.a, float)
        c = np.asarray(self.c, float)
        return (np.abs(a).sum() + np.abs(c).sum()) / np.abs(np.fft.rfft(c, 2048)).min()

    def __repr__(self) -> str:
        if checks.is_traced(self) or getattr(self.a, "ndim", 0) != 1:
            return eqx.tree_pformat(self)
        names = ["u"] if self.inputs == 1 else [f"u{j + 1}" for j in range(self.inputs)]
        rows = [] if self.b is None else np.atleast_2d(np.asarray(self.b))
        left = _term(self.a, "y" if self.season is None else "y - season", float(self.y_offset))
        right = [*map(_term, rows, names, self.u_offset.tolist()), _term(self.c, "e")]
        periods = "" if self.season is None else f",  season of {' and '.join(map(str, self.season.periods))} samples"
        return printable(f"{left} = {' + '.join(right)},  e ~ {described(self.noise)}{periods}")


def require_armax(
    model: Model, user: str, instead: str = "Use StateSpaceMHE(model, horizon, prior), or KalmanFilter."
) -> ARMAX:
    """Refuse another model. `user` is the function that needs this kind, and `instead` says what does its job there."""
    if not isinstance(model, ARMAX):
        kind = type(require_model(model)).__name__
        raise ValueError(f"{user} needs an ARMAX model, and this is a {kind}. {instead}")
    return model


def a_coefficients(model: ARMAX) -> Float[Array, " state"]:
    """a₁ … aₙ."""
    return padded(model.a[1:], model.order)


def c_coefficients(model: ARMAX) -> Float[Array, " state"]:
    """c₁ … cₙ."""
    return padded(model.c[1:], model.order)


def b_rows(model: ARMAX) -> Float[Array, "inputs state+1"]:
    """b₀ … bₙ for each input."""
    rows = jnp.zeros((0, 1), model.dtype) if model.b is None else jnp.atleast_2d(model.b)
    return padded(rows, model.order + 1)


def _term(polynomial: Numbers, signal: str, offset: float = 0.0) -> str:
    if offset:
        signal = f"({signal} {'-' if offset > 0 else '+'} {abs(offset):.6g})"
    elif " " in signal:
        signal = f"({signal})"
    factor = polynomials.as_text(np.asarray(polynomial))
    return signal if factor == "1" else f"({factor}) {signal}"


def _monic(polynomial: Numbers, name: str) -> Numbers:
    polynomial = checks.finite(polynomial, name)
    if polynomial.ndim != 1 or not polynomial.size:
        raise ValueError(f"{name} must be a flat list of coefficients such as [1, -0.9], not shape {polynomial.shape}.")
    limits.count(len(polynomial) - 1, f"The order of {name}", 0, limits.MAX_ORDER)
    if not checks.is_traced(polynomial) and np.asarray(polynomial)[0] != 1:
        raise ValueError(
            f"{name} must start with 1, not {np.asarray(polynomial)[0]}. Write it in ascending powers of q⁻¹, "
            "and divide by its first coefficient."
        )
    return polynomial


def _stable(c: Numbers) -> Numbers:
    if not checks.is_traced(c) and not polynomials.is_stable(np.asarray(c)):
        raise ValueError(
            f"c has a root on or outside the unit circle (modulus {np.abs(np.roots(np.asarray(c))).max():.4g}), so the "
            "observer would never forget its start. Use a stable C: replace a root z outside the circle by 1/z and "
            "multiply sigma by |z|, or move a root on the circle just inside it."
        )
    return c


def _input_polynomials(b: Numbers | None) -> Float[Array, "*inputs length"] | None:
    if b is None:
        return None
    if isinstance(b, list | tuple) and b and all(isinstance(row, list | tuple) for row in b):
        longest = max(map(len, b))
        b = [[*row] + [0] * (longest - len(row)) for row in b]
    rows = checks.finite(b, "b")
    if rows.ndim not in (1, 2) or not rows.size:
        raise ValueError(f"b must have shape (length,) or (inputs, length), or be None; it has shape {rows.shape}.")
    limits.count(rows.shape[-1] - 1, "The order of b", 0, limits.MAX_ORDER)
    return checks.floats(rows)
