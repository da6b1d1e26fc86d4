"""The results of the user's own estimating equation."""

from __future__ import annotations

from typing import TYPE_CHECKING

from proxyci.report.forest import Limits
from proxyci.results import forests, wording
from proxyci.results.proxy import ProxyResults
from proxyci.study import EquationStudy

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ProxyEquationResults(ProxyResults[EquationStudy]):
    """A solved equation, as `ProxyEquation.fit` returns it. `params` holds its root."""

    _title = "Estimating equation with a hidden variable"

    def _model_facts(self) -> wording.Facts:
        return [("Given", self._study.outcome.formula)]

    def plot(self, alpha: float = 0.05, *, xlim: Limits = None, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of `params`, and return the figure.

        Parameters
        ----------
        alpha : float
        xlim : (float, float), optional
            The ends of the axis. An interval that passes one ends in an arrow.
        ax : matplotlib.axes.Axes, optional
        """
        return forests.parameters(self, alpha, xlim, ax)
