"""Kinks that cannot be lifted: static output feedback, and a small network of rectifiers."""

import jax
import jax.numpy as jnp
import numpy as np


def plant(seed, states=6, inputs=2, outputs=2):
    rng = np.random.default_rng([seed, states])
    return tuple(rng.normal(size=s) for s in [(states,) * 2, (states, inputs), (outputs, states)])


def abscissa(gain, a, b, c):
    """The largest real part among the poles of the closed loop."""
    return jnp.max(jnp.linalg.eigvals(a + b @ gain @ c).real)


def plain_bfgs(value_and_gradient, x, wolfe, steps=1000):
    """The lowest value that the method of Lewis and Overton reaches, without any refinement."""
    (value, gradient), inverse = value_and_gradient(x), np.eye(x.size)
    for _ in range(steps):
        direction, short, long, length = -inverse @ gradient, 0, np.inf, 1.0
        for _ in range(50):
            new, slope = value_and_gradient(x + length * direction)
            if not new < value + 1e-4 * length * gradient @ direction:
                long = length
            elif slope @ direction < wolfe * gradient @ direction:
                short = length
            else:
                break
            length = (short + long) / 2 if long < np.inf else 2 * short
        else:
            return min(value, new)
        move, change = length * direction, slope - gradient
        left = np.eye(x.size) - np.outer(move, change) / (move @ change)
        inverse = left @ inverse @ left.T + np.outer(move, move) / (move @ change)
        x, value, gradient = x + move, new, slope
    return value


_abscissa_and_gradient = jax.jit(jax.value_and_grad(abscissa))


def abscissa_by_plain_bfgs(system, wolfe=0.9):
    shape = system[1].shape[1], system[2].shape[0]

    def both(x):
        value, gradient = _abscissa_and_gradient(x.reshape(shape), *system)
        return float(value), np.ravel(gradient)

    return plain_bfgs(both, np.zeros(np.prod(shape)), wolfe)


def grouped_data(seed, groups=4, points=50):
    """Each group has inputs of its own, and the same curved target."""
    rng = np.random.default_rng([seed, 7])
    inputs = rng.normal(size=(groups, points, 3)) + rng.normal(size=(groups, 1, 3))
    targets = np.sin(inputs[..., 0]) + np.abs(inputs[..., 1]) * inputs[..., 2] / 2
    shapes = {"hidden": (3, 12), "bias": (12,), "output": (12,), "offset": ()}
    weights = {name: rng.normal(size=shape) / 2 for name, shape in shapes.items()}
    return weights, (inputs, targets + 0.05 * rng.normal(size=targets.shape))


def group_losses(w, inputs, targets):
    predicted = jax.nn.relu(inputs @ w["hidden"] + w["bias"]) @ w["output"] + w["offset"]
    return jnp.mean((predicted - targets) ** 2, axis=1)
