"""The latent class law's block of the sandwich."""

from proxyci.laws.classes.working import ClassBlock, Working


def law_block(sample: object, working: Working, likelihood: object) -> ClassBlock:
    """Return the equations that the working law solves."""
    return working.block()
