"""Mehrotra's method as a textbook has it: no scaling, no constraints and no check of success.

It is a yardstick for the first call: what the bare algorithm costs to compile.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

TOL, MAX_STEPS, TO_BOUNDARY, FIRST_SHIFT, SHORTEST = 1e-8, 200, 0.99, 1e-4, 1e-9
LEAST_CENTRING = 0.3  # with less, the steps jam against a curved component


def _factor(matrix):
    """Cholesky's factor, under the first shift that gives one."""
    identity = jnp.eye(len(matrix))

    def attempt(last):
        return jnp.linalg.cholesky(matrix + last[1] * identity), 4 * last[1] + FIRST_SHIFT

    return lax.while_loop(
        lambda last: jnp.isnan(last[0][-1, -1]), attempt, (identity * jnp.nan, 0.0)
    )[0]


def minimax(fun, x0):
    """The least maximum of `fun` near `x0`."""
    cost = jnp.zeros(x0.size + 1).at[-1].set(1)
    slacks_at = lambda z: z[-1] - fun(z[:-1])
    longest = lambda values, changes: 1 / jnp.maximum(jnp.max(-changes / values) / TO_BOUNDARY, 1)

    def step(state):
        z, duals, steps, _ = state
        slacks, jacobian = slacks_at(z), jax.jacfwd(slacks_at)(z)
        hessian, weights = jax.hessian(lambda z: -duals @ slacks_at(z))(z), duals / slacks
        lower = _factor(hessian + jacobian.T @ (jacobian * weights[:, None]))

        def toward(target):
            dz = cho_solve((lower, True), (target / slacks) @ jacobian - cost)
            ds = jacobian @ dz
            dd = target / slacks - duals - weights * ds
            return dz, ds, dd, longest(slacks, ds), longest(duals, dd)

        gap, (_, ds, dd, primal, dual) = slacks @ duals, toward(0.0)
        centring = ((slacks + primal * ds) @ (duals + dual * dd) / gap) ** 3
        mu = jnp.maximum(centring, LEAST_CENTRING) * gap / slacks.size
        dz, _, dd, primal, dual = toward(mu - primal * dual * ds * dd)
        merit = lambda z: z[-1] - mu * jnp.sum(jnp.log(slacks_at(z)))
        limit = merit(z) + gap
        is_long = lambda length: ~(merit(z + length * dz) <= limit) & (length > SHORTEST)
        primal = lax.while_loop(is_long, lambda length: length / 2, primal)
        error = jnp.maximum(gap, jnp.max(jnp.abs(cost - duals @ jacobian)))
        return z + primal * dz, duals + dual * dd, steps + 1, error

    f = fun(x0)
    first = jnp.append(x0, f.max() + 1), jnp.ones(f.size) / f.size, 0, 1.0
    z = lax.while_loop(lambda state: (state[3] > TOL) & (state[2] < MAX_STEPS), step, first)[0]
    return jnp.max(fun(z[:-1]))
