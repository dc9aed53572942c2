import casadi as ca

a, b, t = (ca.SX.sym(name) for name in "abt")
f = ca.vertcat(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * ca.exp(b - a))
solve = ca.nlpsol("cb2", "ipopt", {"x": ca.vertcat(a, b, t), "f": t, "g": f - t})
print(float(solve(x0=[2, 2, 20], ubg=0)["f"]))
