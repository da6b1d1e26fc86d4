"""The proxies' laws as any regressor learns them, from the grouping variable and the covariates.

A table here is P(level | class) in each row, (R, L, n), or (R, L, 1) if all rows share it.
"""
