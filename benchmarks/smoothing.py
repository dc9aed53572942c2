"""`mx.Smoothing` on the small convex problems, and on a worst-group fit with 1e5 parameters."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax

import minimaxix as mx

from .isolation import isolated, peak_memory
from .tables import timed

CONVEX = [
    *("cb2", "rosen_suzuki", "davidon2", "wong2", "polak1", "polak2"),
    *("makela3", "goffin", "maxquad", "oet1", "wong3_linear"),
]
STEP_LIMITS = (2, 4)
LEARNING_RATES = (3e-3, 1e-2, 3e-2, 1e-1)


def group_losses(params, inputs, targets):
    """The mean squared error of a linear model on each group."""
    predictions = inputs @ params["weights"] + params["bias"][None, None, :]
    return jnp.mean((predictions - targets) ** 2, axis=(1, 2))


def worst_group_fit(features=199, outputs=500, samples=64, groups=8, active=6):
    """A start, data for `group_losses` on which the least worst loss is 1, and the weights there.

    The KKT point comes first. Let Z be orthogonal to the inputs of the active groups. With
    weights w_g proportional to |Z_g| and residuals Z_g / w_g, those groups have equal losses and
    the weighted gradient vanishes. The losses are convex, so that point is optimal.
    """
    rng = np.random.default_rng(0)
    spread = rng.uniform(0.5, 2, (groups, 1, 1))
    inputs = (
        spread * rng.normal(size=(groups, samples, features)) + rng.normal(size=spread.shape) / 4
    )
    design = np.concatenate([inputs, np.ones((groups, samples, 1))], axis=2)
    residuals = rng.normal(size=(groups, samples, outputs)) * rng.uniform(0.2, 2, spread.shape)
    basis = np.linalg.qr(design[:active].reshape(-1, features + 1))[0]
    noise = residuals[:active].reshape(-1, outputs)
    residuals[:active] = (noise - basis @ (basis.T @ noise)).reshape(active, samples, outputs)
    sizes = np.sqrt(np.mean(residuals**2, axis=(1, 2)))
    is_active = np.arange(groups) < active
    residuals *= (np.where(is_active, 1, 0.9) / sizes)[:, None, None]
    best = rng.normal(size=(features + 1, outputs)) / np.sqrt(features)
    start = {"weights": np.zeros((features, outputs)), "bias": np.zeros(outputs)}
    return start, (inputs, design @ best - residuals), is_active * sizes / sizes[:active].sum()


def _compiled(function, *arguments):
    return timed(lambda: jax.jit(function).lower(*arguments).compile())


def _smoothing(start, data, max_steps):
    return mx.solve(group_losses, start, args=data, method=mx.Smoothing(), max_steps=max_steps)


def adam(losses, start, data, rate, updates):
    """The least worst loss that Adam sees on the plain maximum, with a cosine decay to zero."""
    optimizer = optax.adam(lambda count: rate * (1 + jnp.cos(jnp.pi * count / updates)) / 2)
    worst = jax.value_and_grad(lambda params: jnp.max(losses(params, *data)))

    def update(_, carry):
        params, state, least = carry
        value, gradient = worst(params)
        change, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, change), state, jnp.minimum(least, value)

    return jax.lax.fori_loop(0, updates, update, (start, optimizer.init(start), jnp.inf))[2]


def _measure_fit():
    """Runs in a process of its own, so that the peak memory is that of this one solve."""
    start, data, _ = jax.device_put(worst_group_fit())
    smoothing, compile_time = _compiled(_smoothing, start, data, 500)
    runs = [timed(smoothing, start, data, limit) for limit in (500, *STEP_LIMITS)]
    runs.sort(key=lambda run: int(run[0].steps))
    peak = f"{peak_memory():.2f}"

    by_adam, adam_compile_time = _compiled(partial(adam, group_losses), start, data, 0.01, 50)
    pace = np.median([timed(by_adam, start, data, 0.01, 50)[1] for _ in range(3)]) / 50
    rows, rates = [], LEARNING_RATES
    for solution, seconds in runs:
        updates = int(seconds / pace) + 1
        trials = [(*timed(by_adam, start, data, rate, updates), rate) for rate in rates]
        least, adam_seconds, rate = min(trials)
        rates = (rate / 3, rate)  # a longer run wants no larger rate
        error = float(jnp.max(group_losses(solution.x, *data))) - 1
        status = mx.Status(int(solution.status)).name
        rows.append(
            f"| {seconds:.2f} | {int(solution.steps)} | {status} | {error:.1e} "
            f"| {adam_seconds:.2f} | {updates} | {rate:.2g} | {float(least) - 1:.1e} |"
        )
    size = sum(leaf.size for leaf in jax.tree.leaves(start))
    summary = f"| {size} | {status} | {error:.1e} | {seconds:.2f} | {compile_time:.1f} | {peak} |"
    return {"summary": summary, "rows": rows, "adam_compile_time": adam_compile_time}


def _print_convex():
    print("## Small convex problems\n")
    print("The error is |F - F*| / max(1, |F*|).\n")
    print("| Problem | n | Status | Steps | Error | Violation |\n|---|--:|---|--:|--:|--:|")
    for problem in map(mx.problems.get, CONVEX):
        solve = lambda x, p=problem: mx.solve(p.fun, x, **p.options, method=mx.Smoothing())
        solution = jax.jit(solve)(problem.x0)
        error = abs(float(solution.value) - problem.optimum) / max(1, abs(problem.optimum))
        print(
            f"| {problem.name} | {problem.x0.size} | {mx.Status(int(solution.status)).name} "
            f"| {int(solution.steps)} | {error:.1e} | {float(solution.violation):.1e} |",
            flush=True,
        )


def _print_fit():
    fit = isolated(_measure_fit)
    print("\n## Worst-group fit\n")
    print("A linear model on 8 groups, in float64. The optimum is 1 by construction.\n")
    print("| Parameters | Status | Error | Solve (s) | Compile (s) | Peak memory (GB) |")
    print(f"|--:|---|--:|--:|--:|--:|\n{fit['summary']}")
    print("\n## Accuracy in equal time\n")
    print(
        "Adam runs on the plain `jnp.max`, with a cosine decay fitted to the time. Each row shows"
        f" its best point under its best learning rate: one of {LEARNING_RATES} in the first row,"
        " then the last best or a third of it. Neither that"
        f" search nor compiling ({fit['adam_compile_time']:.1f} s for Adam) is counted.\n"
    )
    print("| Smoothing (s) | Steps | Status | Error | Adam (s) | Updates | Rate | Error |")
    print("|--:|--:|---|--:|--:|--:|--:|--:|", *fit["rows"], sep="\n")


def main():
    _print_convex()
    _print_fit()
