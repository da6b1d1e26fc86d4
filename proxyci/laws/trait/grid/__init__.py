"""A trait's likelihood by quadrature on a fixed grid, which items and a flexible shape need."""

from proxyci.laws.trait.grid.likelihood import Gridded, Step
from proxyci.laws.trait.grid.nodes import Grid

__all__ = ["Grid", "Gridded", "Step"]
