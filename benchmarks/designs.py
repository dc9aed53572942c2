"""Design problems whose simulator is a SciPy sparse solve, with gradients by the adjoint method.

Each `simulate(x)` returns the values for all frequencies or load cases, and their Jacobian.
The variables are densities between 0 and 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


class Design(NamedTuple):
    name: str
    simulate: Callable
    x0: np.ndarray
    volume: float | None = None  # the most that the mean density may be


def _second_difference(n):
    return sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))


def splitter(n=600, count=12):
    """A graded film that is to pass the lower half of a band and to reflect the upper half."""
    waves, step = (
        2 * np.pi * np.r_[np.linspace(0.8, 0.96, count // 2), np.linspace(1.04, 1.2, count // 2)],
        0.01,
    )
    wanted = np.repeat([1.0, 0.0], count // 2)

    def simulate(x):
        values, jacobian = np.zeros(count), np.zeros((count, n))
        for i, k in enumerate(waves * step):
            phase = np.exp(1j * np.arccos(1 - k**2 / 2))  # of an outgoing wave over one cell
            diagonal = k**2 * np.r_[1, 1 + 1.5 * x, 1] - 2 + 0j
            diagonal[[0, -1]] += phase
            factor = splu(sparse.diags([1.0, diagonal, 1.0], [-1, 0, 1], (n + 2, n + 2), "csc"))
            ends = np.zeros((n + 2, 2), complex)
            ends[0, 0], ends[-1, 1] = phase - 1 / phase, 1
            field, adjoint = factor.solve(ends).T
            sign = 1 - 2 * wanted[i]
            values[i] = wanted[i] + sign * abs(field[-1]) ** 2
            jacobian[i] = -3 * sign * k**2 * (field[-1].conj() * adjoint * field).real[1:-1]
        return values, jacobian

    return Design("Band splitter", simulate, np.full(n, 0.5))


def lens(width=40, depth=15, count=3):
    """A slab that is to focus a plane wave at one point, at each of several frequencies."""
    margin, gap = 7, 8
    shape = depth + 2 * margin + gap + 3, width + 2 * margin
    laplacian = sparse.kronsum(_second_difference(shape[1]), _second_difference(shape[0]))
    ramps = [np.maximum(margin - np.minimum(np.arange(s), np.arange(s)[::-1]), 0) for s in shape]
    loss = 2 * ((ramps[0][:, None] / margin) ** 2 + (ramps[1][None, :] / margin) ** 2)
    slab = np.s_[margin + 2 : margin + 2 + depth, margin:-margin]
    sources = np.zeros((2, *shape), complex)
    sources[0, margin, margin:-margin], sources[1, -margin - 1, shape[1] // 2] = 1, 1

    def simulate(x):
        permittivity = 1 + 1j * loss
        permittivity[slab] += x.reshape(depth, width)
        values, jacobian = np.zeros(count), np.zeros((count, x.size))
        for i, k in enumerate(np.linspace(0.5, 0.7, count)):
            matrix = (laplacian + sparse.diags(k**2 * permittivity.ravel())).tocsc()
            field, adjoint = splu(matrix).solve(sources.reshape(2, -1).T).T.reshape(2, *shape)
            focus = 2 * k * np.sum(sources[1] * field)
            values[i] = -(abs(focus) ** 2)
            jacobian[i] = 4 * k**3 * (focus.conj() * adjoint * field).real[slab].ravel()
        return values, jacobian

    return Design("Lens", simulate, np.full(width * depth, 0.5))


def _plate(side, loads):
    """The heat equation on a square of cells, cooled along its lower edge."""
    step, identity = sparse.diags([-1.0, 1.0], [0, 1], (side - 1, side)), sparse.identity(side)
    edge = sparse.kron(sparse.eye(1, side), identity)
    slopes = sparse.vstack([sparse.kron(step, identity), sparse.kron(identity, step), edge]).tocsr()
    means = sparse.diags(1 / np.asarray(abs(slopes).sum(axis=1)).ravel()) @ abs(slopes)
    y, x = np.mgrid[:side, :side].reshape(2, -1) / (side - 1)
    heat = np.column_stack([np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.02) for a, b in loads])

    def factor(density):
        return splu((slopes.T @ sparse.diags(means @ (0.02 + density)) @ slopes).tocsc())

    return slopes, means, heat / heat.sum(axis=0), factor


def heat_sink(side=70):
    """A plate of limited mass whose hottest of four load cases is to be as cool as can be."""
    slopes, means, heat, factor = _plate(side, [(0.1, 0.9), (0.9, 0.8), (0.5, 0.95), (0.3, 0.7)])

    def simulate(x):
        temperature = factor(x).solve(heat)
        return np.sum(heat * temperature, axis=0), -(means.T @ (slopes @ temperature) ** 2).T

    return Design("Heat sink", simulate, np.full(side**2, 0.3), volume=0.3)


def _square_element(poisson=0.3):
    """The stiffness of a bilinear square in plane stress, by Gauss' rule."""
    law = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]]) / (1 - poisson**2)
    u, v = np.array([[-1, 1, -1, 1], [-1, -1, 1, 1]])
    stiffness = np.zeros((8, 8))
    for a, b in np.column_stack([u, v]) / np.sqrt(3):
        strain = np.zeros((3, 8))
        strain[0, ::2] = strain[2, 1::2] = u * (1 + v * b) / 2
        strain[1, 1::2] = strain[2, ::2] = v * (1 + u * a) / 2
        stiffness += strain.T @ law @ strain / 4
    return stiffness


def bracket(width=60, height=30, volume=0.4):
    """A cantilever of least worst compliance under three loads, by SIMP with a density filter."""
    nodes = np.arange((width + 1) * (height + 1)).reshape(width + 1, height + 1)
    corners = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[:-1, 1:], nodes[1:, 1:]], axis=-1)
    freedoms = (2 * corners[..., None] + np.arange(2)).reshape(-1, 8)
    where = np.repeat(freedoms, 8, axis=1).ravel(), np.tile(freedoms, 8).ravel()
    loads, held, element = np.zeros((2 * nodes.size, 3)), 2 * (height + 1), _square_element()
    loaded = nodes[[-1, -1, width // 2], [0, -1, 0]]
    loads[2 * loaded + 1, [0, 1, 2]] = np.array([-1, 1, -2]) / 10
    blur = sparse.kron(*(abs(_second_difference(n)) for n in (width, height))).tocsr()
    blur = sparse.diags(1 / (blur @ np.ones(width * height))) @ blur

    def simulate(x):
        density, moves = blur @ x, np.zeros_like(loads)
        matrix = sparse.csc_matrix((np.outer(1e-3 + density**3, element).ravel(), where))
        moves[held:] = splu(matrix[held:, held:], "MMD_AT_PLUS_A").solve(loads[held:])
        energy = np.sum(moves[freedoms] * (element @ moves[freedoms]), axis=1)
        return np.sum(loads * moves, axis=0), -(blur.T @ (3 * density[:, None] ** 2 * energy)).T

    return Design("Bracket", simulate, np.full(width * height, volume), volume)


def designs():
    return [splitter(), lens(), heat_sink(30), heat_sink(70), bracket()]
