"""Errors that proxies share through a random effect within each class (Qu, Tan and Kutner, 1996)."""
