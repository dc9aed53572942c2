"""The four published methods, each in the numbered steps of its paper."""
