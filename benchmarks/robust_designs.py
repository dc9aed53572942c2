"""Designs under tolerances, written for NumPy and for JAX, and a judge of their worst case.

Each function takes the array module first. With NumPy, t may have leading axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import minimaxix as mx


class Design(NamedTuple):
    """The first `n_ball` entries of t lie in a ball of the `radius`, and all of them in the box."""

    name: str
    response: Callable
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    n_ball: int
    radius: float
    options: dict

    def band(self):
        ball = lambda t: jnp.sum(t[: self.n_ball] ** 2) - self.radius**2
        fun = lambda x, t: self.response(jnp, x, t)
        return mx.over(fun, self.lower, self.upper, ineq=ball if self.n_ball else None)

    def samples(self, rng, count):
        """Half of them lie on the boundary of the tolerances."""
        t, is_outer = (
            rng.uniform(self.lower, self.upper, (count, self.lower.size)),
            rng.random(count) < 0.5,
        )
        if self.n_ball:
            normal = rng.normal(size=(count, self.n_ball))
            radii = self.radius * np.where(is_outer, 1, rng.random(count) ** (1 / self.n_ball))
            t[:, : self.n_ball] = normal * (radii / np.linalg.norm(normal, axis=1))[:, None]
        else:
            corner = np.where(t > (self.lower + self.upper) / 2, self.upper, self.lower)
            t[is_outer, :-1] = corner[is_outer, :-1]
        return t

    def worst_case(self, x, count=10**6, polished=50):
        """By sampling, and SLSQP from the highest samples."""
        rng, x = np.random.default_rng(1), np.asarray(x)
        size = lambda t: np.abs(self.response(np, x, t))
        t = self.samples(rng, count)
        sizes = np.concatenate([size(part) for part in np.array_split(t, 20)])
        inside = lambda t: 1 - np.sum(t[: self.n_ball] ** 2) / self.radius**2
        limits = {"type": "ineq", "fun": inside} if self.n_ball else ()
        bounds, worst = list(zip(self.lower, self.upper, strict=True)), sizes.max()
        for start in t[np.argsort(sizes)[-polished:]]:
            options = {"ftol": 1e-13, "maxiter": 200}
            down = lambda t: -size(t) / sizes.max()
            end = minimize(
                down, start, method="SLSQP", bounds=bounds, constraints=limits, options=options
            ).x
            if self.n_ball:
                end[: self.n_ball] /= np.sqrt(max(1 - inside(end), 1))
            worst = max(worst, size(end))
        return worst


def _ladder(xp, parts, frequency):
    """The voltage and the current at the input of an LC low-pass, for 1 V across its load."""
    voltage = current = 1 + 0j * frequency
    for k in range(parts.shape[-1]):
        if k % 2:
            voltage = voltage + 1j * frequency * parts[..., k] * current
        else:
            current = current + 1j * frequency * parts[..., k] * voltage
    return voltage, current


def reflection(xp, x, t):
    voltage, current = _ladder(xp, x * (1 + t[..., :-1]), t[..., -1])
    return (voltage - current) / (voltage + current)


def ladder():
    """Seven parts whose relative errors lie in a ball, with 35 dB of nominal rejection at 1.6."""
    rejection = lambda x: 35 - 20 * jnp.log10(jnp.abs(sum(_ladder(jnp, x, 1.6))) / 2)
    x0 = np.array([0.8, 1.39, 1.75, 1.63, 1.75, 1.39, 0.8])
    limits = np.r_[np.full(7, -0.05), 0], np.r_[np.full(7, 0.05), 1]
    return Design("ladder", reflection, x0, *limits, 7, 0.05, {"ineq": rejection})


def coating():
    """Six layers on glass, each off by up to 2 nm, that reflect little from 450 to 650 nm."""
    indices, glass = np.tile([2.1, 1.38], 3), 1.52

    def amplitude(xp, x, t):
        electric, magnetic = 1 + 0j * t[..., -1], glass + 0j * t[..., -1]
        for k, index in enumerate(indices):
            phase = 2 * np.pi * index * (x[k] + t[..., k]) / t[..., -1]
            cos, sin = xp.cos(phase), 1j * xp.sin(phase)
            electric, magnetic = (
                cos * electric + sin * magnetic / index,
                sin * index * electric + cos * magnetic,
            )
        return (electric - magnetic) / (electric + magnetic)

    x0, limits = (
        np.array([15.0, 35, 60, 10, 50, 95]),
        (np.r_[[-2.0] * 6, 450], np.r_[[2.0] * 6, 650]),
    )
    return Design("coating", amplitude, x0, *limits, 0, 0, {"bounds": (5, None)})


def pulse():
    """Five phases that flip a spin, under errors of the detuning and of each field."""

    def left_behind(xp, x, t):
        up, down, detuning = 1 + 0j * t[..., -1], 0j * t[..., -1], t[..., -1]
        for k in range(5):
            field = (1 + t[..., 5] + t[..., k] / 4) * xp.exp(1j * x[k])
            rate = xp.sqrt((1 + t[..., 5] + t[..., k] / 4) ** 2 + detuning**2)
            cos, sin = xp.cos(np.pi / 2 * rate), -1j * xp.sin(np.pi / 2 * rate) / rate
            up, down = (
                cos * up + sin * (detuning * up + field.conj() * down),
                cos * down + sin * (field * up - detuning * down),
            )
        return up

    limits = np.full(7, 0.15)
    return Design(
        "pulse", left_behind, np.array([0, 2.5, 1, 2.7, 0.1]), -limits, limits, 7, 0.15, {}
    )
