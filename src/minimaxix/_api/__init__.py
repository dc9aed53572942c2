"""The entry points and their results. The user's input is checked and flattened here, once."""
