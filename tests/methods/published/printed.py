"""The four algorithms in plain NumPy, written from the papers, with their full matrices.

Each is a generator of the iterates after x, and ends where the printed stopping test would. It
adds to `seen` the branches that it takes, so that a test can tell what it has covered. A problem
gives `rows(x)` and `gradients(x)`, each as a pair: the components', and the constraints'.
"""

from itertools import count

import numpy as np
from numpy.linalg import det, norm, solve

STOP = 1e-5


def saddle_point_solve(hessian, columns, diagonal, p, q):
    matrix = np.block([[hessian, columns], [columns.T, -np.diag(diagonal)]])
    return np.split(solve(matrix, np.concatenate([p, q])), [p.size])


def first_length(problem, x, d, beta, accepts, seen):
    j = next(j for j in count() if accepts(beta**j, *problem.rows(x + beta**j * d)))
    seen.add("backtracking" if j else "full step")
    return beta**j


def clipped(multipliers, m):
    """The papers leave open which multipliers enter BFGS. These are the manual's."""
    positive = np.maximum(multipliers, 0)
    return positive / positive[:m].sum()


def powell_bfgs(hessian, problem, x, new_x, weights, seen):
    change = np.vstack(problem.gradients(new_x)) - np.vstack(problem.gradients(x))
    s, y = new_x - x, weights @ change[: weights.size]
    hs = hessian @ s
    if s @ y < 0.2 * s @ hs:
        seen.add("damping")
        theta = 0.8 * s @ hs / (s @ hs - s @ y)
        y = theta * y + (1 - theta) * hs
    return hessian - np.outer(hs, hs) / (s @ hs) + np.outer(y, y) / (s @ y)


def han(problem, x, seen, alpha=0.2, beta=0.6, epsilon=1.2):
    """Algorithm A of Han, Jian and Zhang (2014)."""
    hessian, zeta = np.eye(x.size), np.inf
    while True:
        f, g = problem.rows(x)[0], problem.gradients(x)[0]
        jk, value = f.argmax(), f.max()
        while True:  # Step 1
            near = [j for j in range(f.size) if j != jk and f[j] - value >= -epsilon]
            if not near or det(g[near] @ g[near].T) >= epsilon:
                break
            epsilon /= 2
            seen.add("halving")
        seen.add(f"working set of {len(near)}")
        lengths, zero = norm(g[near], axis=1), np.zeros(len(near))
        normals = g[near].T / lengths  # Step 2
        zeta = min(zeta, det(normals.T @ normals) / (np.e ** len(near) * norm(g[jk]) + 1))
        while True:
            a = g[near].T - zeta * np.outer(g[jk], lengths)
            d0, lambda0 = saddle_point_solve(hessian, a, zero, -g[jk], zero)  # Step 3
            v = np.where(lambda0 < 0, lambda0, lambda0 * (value - f[near]))
            d, lambda1 = saddle_point_solve(hessian, a, zero, -g[jk], v)  # Step 4
            if norm(d) > STOP or 1 - zeta * lambda1 @ lengths >= 0:
                break
            zeta /= 2  # Remark 5
        if norm(d) <= STOP:
            return
        if np.any(lambda0 < 0):
            seen.add("negative multiplier")

        def accepts(t, new, _, value=value, slope=np.max(g[f == value] @ d)):  # noqa: B008
            return new.max() <= value + alpha * t * slope

        new_x = x + first_length(problem, x, d, beta, accepts, seen) * d  # Step 5
        yield new_x
        if norm(new_x - x) <= STOP:
            return
        multipliers = np.zeros(f.size)  # Step 6
        multipliers[near], multipliers[jk] = lambda0, 1 - zeta * lambda0 @ lengths
        hessian = powell_bfgs(hessian, problem, x, new_x, clipped(multipliers, f.size), seen)
        if norm(d0) + norm(v) < zeta:
            seen.add("zeta from the last step")
        x, zeta = new_x, min(zeta, norm(d0) + norm(v))


def working_set(problem, x, radius):
    """l, its gradient, the set L, and for L the columns and gaps: Jian's (2.2) to (2.8)."""
    (f, c), (df, dc) = problem.rows(x), problem.gradients(x)
    top = f.argmax()
    gaps = np.concatenate([f[top] - f, np.where(c > 0, c.max(), 0) - c])
    index = np.array([i for i in range(gaps.size) if i != top and gaps[i] <= radius], int)
    return top, df[top], index, np.vstack([df - df[top], dc])[index].T, gaps[index]


def ma(problem, x, seen, alpha=0.4, beta=0.4, epsilon=7.0, p=1, xi=0.2):
    """Algorithm A of Ma, Zhang and Liu (2017), from a feasible x."""
    radius = epsilon
    while True:
        f = problem.rows(x)[0]
        _, g, index, columns, gaps = working_set(problem, x, radius)  # Step 1
        diagonal, is_component = gaps**p, index < f.size
        q = solve(columns.T @ columns + np.diag(diagonal), columns.T)
        projection, mu = np.eye(x.size) - columns @ q, -q @ g
        omega = np.maximum(-mu, mu * diagonal).sum()
        omega_bar = max(mu[is_component].sum() - 1, 0)
        rho = norm(projection @ g) ** 2 + omega + omega_bar**2
        if rho < STOP:
            return
        varrho = rho ** (1 + xi) / (1 + np.abs(mu).sum())
        v = np.where(mu < 0, -1, diagonal) + np.where(is_component, omega_bar, 0)  # Step 2
        d = rho**xi * (-projection @ g + q.T @ v) - varrho * q.T @ np.ones(index.size)
        branches = {"negative multiplier": np.any(mu < 0), "negative leader": omega_bar > 0}
        seen.update(name for name in branches if branches[name])

        def accepts(t, new_f, new_c, value=f.max(), varrho=varrho):  # noqa: B008
            return new_f.max() <= value - alpha * t * varrho and new_c.max() <= 0

        x = x + first_length(problem, x, d, beta, accepts, seen) * d  # Steps 3 and 4
        radius = min(epsilon, varrho)
        yield x


def jian(problem, x, seen, alpha=0.5, beta=0.5, sigma=0.19, xi=0.01, r=12.0, epsilon=10.0):
    """Algorithm 2.1 of Jian, Ma and Zhang (2023)."""
    hessian, delta = np.eye(x.size), epsilon
    while True:
        f, c = problem.rows(x)
        phi = max(c.max(), 0)
        top, g, index, a, gaps = working_set(problem, x, delta)  # Step 1
        is_component, is_regular = index < f.size, det(a.T @ a) >= epsilon
        diagonal = 0 * gaps if is_regular else gaps
        d0, lambda0 = saddle_point_solve(hessian, a, diagonal, -g, 0 * gaps)  # Substep 2.1
        of_top = 1 - lambda0[is_component].sum()
        omega, omega_bar = np.maximum(-lambda0, lambda0 * gaps).sum(), max(-of_top, 0)  # 2.2
        rho = (abs(g @ d0) + omega + omega_bar**2 + phi) / (1 + abs(lambda0.sum()))
        if rho < STOP:
            return
        mu = rho**xi * (np.where(lambda0 < 0, -1, gaps) - rho) - r * phi
        mu += np.where(is_component, rho**xi * omega_bar, 0)
        d1, _ = saddle_point_solve(hessian, a, diagonal, 0 * g, mu)  # Substep 2.3
        d = (1 - sigma) * rho**xi * d0 + sigma * d1
        slope = sigma * (-alpha * rho ** (1 + xi) + phi * (rho**xi + r * lambda0.sum()))
        rate = alpha * sigma * (rho ** (1 + xi) + r * phi)

        def accepts(t, new_f, new_c, f=f, c=c, phi=phi, slope=slope, rate=rate):
            passes = new_f.max() <= f.max() + t * slope and new_c.max() <= max(0, phi - t * rate)
            if passes and np.sum(new_c <= 0) < np.sum(c <= 0):
                seen.add("count refuses")
                return False
            return passes

        enters = phi > 0 and problem.rows(x + d)[1].max() <= 0  # Step 3
        new_x = x + (1 if enters else first_length(problem, x, d, beta, accepts, seen)) * d
        branches = {"negative multiplier": np.any(lambda0 < 0), "negative leader": of_top < 0}
        branches |= {"regular": is_regular, "halving": not is_regular, "entering": enters}
        seen.update(name for name in branches if branches[name])
        multipliers = np.zeros(f.size + c.size)  # Step 4
        multipliers[index], multipliers[top] = lambda0, of_top
        hessian = powell_bfgs(hessian, problem, x, new_x, clipped(multipliers, f.size), seen)
        epsilon = epsilon if is_regular else epsilon / 2
        x, delta = new_x, min(epsilon, rho)
        yield x


def su(problem, x, seen, c=0.2, tau=2.5, delta_bar=2.0, theta=0.9, theta1=0.95, theta2=0.1):
    """Algorithm A of Su, Liu and Lu (2023), with the corrections of docs/methods/adaptive-ncp.md.

    It has no scaling and no restart, and ends where a restart would be due.
    """
    gamma, gamma1, gamma2, gamma3, memory = 0.5, 0.1, 0.95, 0.5, 3
    n, m = x.size, problem.rows(x)[0].size
    values = lambda z: np.concatenate(problem.rows(z[:n]))
    is_component = np.arange(values(x).size) < m
    h = lambda z: values(z) - z[n] * is_component
    grad_h = lambda z: np.column_stack([np.vstack(problem.gradients(z[:n])), -1.0 * is_component])
    grad_omega = np.eye(n + 1)[n]
    phi_i = lambda z, mu: np.hypot(h(z), mu) + h(z) - mu
    phi = lambda z, mu: np.concatenate([grad_omega + mu @ grad_h(z), phi_i(z, mu)])

    def directions():
        size = min(1, norm(phi(z, mu)))
        working = (h(z) >= -1) | (mu != 0)  # Step 1
        hw, muw, gw = h(z)[working], mu[working], grad_h(z)[working]
        zeta, v = 1 + hw / np.hypot(hw, muw), muw / np.hypot(hw, muw) - 1
        b = np.block([[hessian, np.zeros((n, 1))], [np.zeros(n), 1e-4 * size]])
        matrix = np.block([[b, gw.T], [zeta[:, None] * gw, np.diag(v - c * size**tau)]])
        sides = [np.append(-grad_omega, 0 * hw), -phi(z, mu)[np.r_[[True] * (n + 1), working]]]
        for side in sides:  # (15) and (17)
            multipliers = np.zeros(mu.size)
            d, multipliers[working] = np.split(solve(matrix, side), [n + 1])
            yield d, multipliers

    def longest(d):
        return min(1, 1.9 / np.max(np.abs(d[:n]) / np.maximum(np.abs(z[:n]), 1)))

    def trial(d, increment, length):
        new_z, new_mu = z + length * d, mu + length * increment
        remainder = values(new_z) - values(z) - length * grad_h(z)[:, :n] @ d[:n]
        new_z[n] += clipped(new_mu, m)[:m] @ remainder[:m]
        new, old = norm(phi_i(new_z, new_mu)), norms[-1]
        is_phi = new <= theta * max(norms[-memory:])  # (10)
        is_bounded = new <= max((iota + 1) / 2, theta1) * h_max  # (11)
        descends = new_z[n] + delta * new**2 <= z[n] + delta * old**2 - length * theta2 * old
        return new_z, new_mu, is_phi, is_bounded and descends

    z = np.append(x, values(x)[:m].max())  # Step 0
    mu = np.eye(is_component.size)[values(x)[:m].argmax()]
    hessian, norms = np.eye(n), [norm(phi_i(z, mu))]
    delta, h_max, iota, was_phi, short_steps = 1.0, np.inf, 1.0, True, 0
    # Below this residual, c^k is under the floor that guards against rounding.
    while norm(phi(z, mu)) > 1e-3 and short_steps < 5:
        (d0, lambda0), (d1, lambda1) = directions()  # Step 2
        rho = gamma3
        if -gamma1 * d0[n] >= h_max and norms[-1] <= gamma2 * h_max:
            rho = 1 if d1[n] <= gamma * d0[n] else (1 - gamma) * d0[n] / (d0[n] - d1[n])
        d, increment = (1 - rho) * d0 + rho * d1, (1 - rho) * (lambda0 - mu) + rho * lambda1
        length = longest(d1)
        new_z, new_mu, is_phi, is_theta = trial(d1, lambda1, length)  # Step 3.1
        if norm(phi(new_z, new_mu)) <= theta * norm(phi(z, mu)) and (is_phi or is_theta):
            seen.add("Newton step")
        else:  # Step 3.2
            lengths = longest(d) * 0.5 ** np.arange(27)
            length = next((a for a in lengths if any(trial(d, increment, a)[2:])), None)
            if length is None:
                return
            new_z, new_mu, is_phi, is_theta = trial(d, increment, length)
            seen.update(["usual blend" if rho == gamma3 else "blend for descent"])
            seen.update(["backtracking"] * int(length < lengths[0]))
        new = norm(phi_i(new_z, new_mu))  # Step 4
        change = abs((z[n] - new_z[n]) / (norms[-1] ** 2 - new**2))
        if not is_phi:
            delta = min(delta_bar, delta + change)  # (13)
        elif is_theta:
            delta = max(0.1, delta - change)  # (14)
        seen.add("both" if is_phi and is_theta else "Phi-step" if is_phi else "Theta-step")
        if is_phi and not was_phi:
            h_max = norms[-1]
        if is_phi:
            iota = max([*norms, new][-memory:]) / max(norms[-memory:])
        hessian = powell_bfgs(hessian, problem, z[:n], new_z[:n], clipped(new_mu, m), seen)
        z, mu, was_phi, norms = new_z, new_mu, is_phi, [*norms, new]
        short_steps = short_steps + 1 if length < 0.1 else 0
        yield z[:n]
