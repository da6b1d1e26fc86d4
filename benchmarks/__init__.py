"""Timings and long Monte Carlo studies. Each writes a table that the manual shows."""
