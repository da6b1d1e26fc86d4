"""Summaries as text, HTML, LaTeX and CSV, and plots.

Nothing is imported here, so that importing the package loads neither statsmodels nor matplotlib.
"""
