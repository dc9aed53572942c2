"""NLopt's MMA on the epigraph, set up as designers of photonic devices do."""

import nlopt
import numpy as np

# For each subproblem. A few hundred stall MMA near the optimum; its default is 100 000.
DUAL_STEPS = 3000


def solve(simulate, x0, budget, volume=None):
    """Minimise the largest value of `simulate` over [0, 1], with at most `budget` simulations."""
    n, first = x0.size, simulate(x0)[0]
    optimiser = nlopt.opt(nlopt.LD_MMA, n + 1)

    def height(z, gradient):
        gradient[:] = np.arange(n + 1) == n
        return z[-1]

    def below(result, z, gradient):
        values, jacobian = simulate(z[:-1])
        result[:], gradient[:, :-1], gradient[:, -1] = values - z[-1], jacobian, -1

    def mass(z, gradient):
        gradient[:-1], gradient[-1] = 1 / n, 0
        return z[:-1].mean() - volume

    optimiser.set_min_objective(height)
    optimiser.add_inequality_mconstraint(below, np.full(first.size, 1e-8))
    if volume is not None:
        optimiser.add_inequality_constraint(mass, 1e-8)
    optimiser.set_lower_bounds(np.append(np.zeros(n), -np.inf))
    optimiser.set_upper_bounds(np.append(np.ones(n), np.inf))
    optimiser.set_param("dual_maxeval", DUAL_STEPS)
    optimiser.set_maxeval(budget)
    try:
        optimiser.optimize(np.append(x0, first.max()))
    except nlopt.RoundoffLimited:
        return
