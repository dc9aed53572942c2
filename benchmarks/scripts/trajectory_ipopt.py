import casadi as ca
import numpy as np

q, v, u, t, h = ca.SX.sym("q", 101), ca.SX.sym("v", 101), ca.SX.sym("u", 100), ca.SX.sym("t"), 0.02
defects = q[1:] - q[:-1] - h * v[:-1], v[1:] - v[:-1] - h * (u - ca.sin(q[:-1]))
rows = ca.vertcat(*defects, q[0], v[0], q[-1] - 1, v[-1], u - t, -u - t)
problem = {"x": ca.vertcat(q, v, u, t), "f": t, "g": rows}
solve = ca.nlpsol("trajectory", "ipopt", problem, {"ipopt.tol": 1e-9})
x0, lower = np.r_[np.linspace(0, 1, 101), np.zeros(202)], np.repeat([0, -np.inf], [204, 200])
print(float(solve(x0=x0, lbg=lower, ubg=0)["f"]))
