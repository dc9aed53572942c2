import numpy as np
from scipy.optimize import minimize


def slacks(z):
    a, b, t = z
    return t - np.array([a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * np.exp(b - a)])


def jacobian(z):
    a, b, e = z[0], z[1], 2 * np.exp(z[1] - z[0])
    return [[-2 * a, -4 * b**3, 1], [4 - 2 * a, 4 - 2 * b, 1], [e, -e, 1]]


epigraph = {"type": "ineq", "fun": slacks, "jac": jacobian}
options = {"method": "SLSQP", "jac": lambda z: np.eye(3)[2], "constraints": epigraph, "tol": 1e-9}
print(minimize(lambda z: z[2], [2, 2, 20], **options).fun)
