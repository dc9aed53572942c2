"""The problem as flat functions and their derivatives."""
