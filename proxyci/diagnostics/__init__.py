"""Checks of the assumptions, help with the number of classes, and sensitivity analyses."""
