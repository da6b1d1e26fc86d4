"""The user's own Ω, with m from the latent class law."""

from proxyci.laws.classes.hidden import class_law
from proxyci.methods.method import Method

OWN = Method(
    name="own",
    shown="own Ω",
    assumes="Ω was given by the user. Its mean given Y is assumed to be Y, and no error from fitting it is counted.",
    law=class_law,
)
