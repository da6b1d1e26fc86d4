"""Marginal maximum likelihood by quadrature on a fixed grid, which items, censoring and a flexible shape need."""
