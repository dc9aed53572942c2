"""Factorisations and products. Nothing here knows what a minimax problem is."""
