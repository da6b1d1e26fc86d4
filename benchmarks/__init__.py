"""Timings and long Monte Carlo studies. README.rst describes their tables."""
