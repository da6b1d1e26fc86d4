"""The paper's bridge: a majority vote of each proxy's own weights."""

from proxyci.laws.classes.bridges.majority import majority
from proxyci.laws.classes.hidden import class_law
from proxyci.methods.efficient import INDEPENDENT_ERRORS, needs_three
from proxyci.methods.method import Method

MAJORITY = Method(
    name="majority",
    assumes=f"The majority method {INDEPENDENT_ERRORS}",
    law=class_law,
    refusal=needs_three,
    bridge=majority,
    takes_basis=True,
)
