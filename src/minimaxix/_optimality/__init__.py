"""The check that decides success. It owes nothing to a method."""
