"""All that reads a jaxpr."""
