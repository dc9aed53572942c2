"""The kinds of function, each a `Term`, and the cones in which their outputs lie."""
