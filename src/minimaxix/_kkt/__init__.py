"""KKT systems behind one protocol: factor, solve, inertia. A kind of system is one file."""
