"""Sparse problems, written as a user would write them, with nothing declared."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import minimaxix as mx


def model(fun, x0, optimum=None, **options):
    options = {"ineq": None, "eq": None, "bounds": None, "absolute": False} | options
    return SimpleNamespace(fun=fun, x0=x0, optimum=optimum, options=options, **options)


def flattened(problem):
    """The same problem in one vector, as the peers need it."""
    x0, unravel = ravel_pytree(problem.x0)
    flat = lambda g: g and (lambda x: ravel_pytree(g(unravel(x)))[0])
    options = problem.options | {"ineq": flat(problem.ineq), "eq": flat(problem.eq)}
    return model(flat(problem.fun), np.asarray(x0), problem.optimum, **options)


def shuffled_chain(n):
    """Problem 7 of Jian, Ma and Zhang (2023): two sums, and a constraint on each pair."""
    chain, order = mx.problems.get("jian_p7", n), np.random.default_rng(0).permutation(n)
    x0 = chain.x0[np.argsort(order)]
    return model(
        lambda x: chain.fun(x[order]), x0, chain.optimum, ineq=lambda x: chain.ineq(x[order])
    )


def pendulum(intervals, duration=5.0):
    """The least peak torque that swings a damped pendulum up, by the trapezoidal rule."""

    def rate(state, torque):
        angle, speed = state
        return jnp.array([speed, torque - 9.81 * jnp.sin(angle) - 0.1 * speed])

    def dynamics(plan):
        x, rates = plan["x"], jax.vmap(rate)(plan["x"], plan["u"])
        defects = x[1:] - x[:-1] - duration / intervals * (rates[1:] + rates[:-1]) / 2
        return defects, x[0], x[-1] - np.array([np.pi, 0])

    states = np.linspace([0, 0], [np.pi, 0], intervals + 1)
    x0 = {"x": states, "u": np.zeros(intervals + 1)}
    return model(lambda plan: plan["u"], x0, eq=dynamics, absolute=True)


def plate(side):
    """The least peak heating that keeps a radiating plate, with a cold rim, above a profile."""
    s = np.arange(1, side + 1) / (side + 1)
    bump = lambda a, b: np.exp(-30 * ((s[:, None] - a) ** 2 + (s[None, :] - b) ** 2))
    wanted = 2 * bump(0.35, 0.4) + 1.5 * bump(0.7, 0.65) - 0.2

    def heating(u):
        whole = jnp.pad(u, 1)
        around = whole[:-2, 1:-1] + whole[2:, 1:-1] + whole[1:-1, :-2] + whole[1:-1, 2:]
        return (4 * u - around) * (side + 1) ** 2 + u**4

    return model(heating, np.zeros((side, side)), ineq=lambda u: wanted - u, absolute=True)


def membrane(side):
    """A surface near a target, at the least worst cost of distance, slope and height."""
    s = np.linspace(0, 1, side)
    target = np.sin(3 * np.pi * s[:, None]) * np.cos(2 * np.pi * s[None, :]) + s[:, None]

    def costs(u):
        corner = u[:-1, :-1]
        slope = ((u[1:, :-1] - corner) ** 2 + (u[:-1, 1:] - corner) ** 2) * (side - 1) ** 2
        return (u - target) ** 2 + 0.1 * u**4 + jnp.pad(0.1 * jnp.sqrt(1 + slope), (0, 1))

    return model(costs, np.zeros((side, side)))
