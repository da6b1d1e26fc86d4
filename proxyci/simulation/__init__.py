"""Designs with a known effect, and Monte Carlo studies on them.

``python -m proxyci.simulation`` reproduces the three tables of Guo, Ghassami, Shpitser and Ogburn.
"""

from proxyci.simulation.designs import DESIGNS, Scenario
from proxyci.simulation.paper import paper_tables
from proxyci.simulation.runner import monte_carlo
from proxyci.simulation.traits import TRAIT_DESIGNS, TraitDesign

__all__ = ["DESIGNS", "TRAIT_DESIGNS", "Scenario", "TraitDesign", "monte_carlo", "paper_tables"]
