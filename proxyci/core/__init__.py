"""Solves Σ_l ω_l φ(β; l, X) = 0 over the rows, and stacks the equations of whatever was fitted on the way.

An `Estimand` gives φ, a `HiddenLaw` gives ω, and each fitted nuisance is a `Block` of the sandwich.
"""
