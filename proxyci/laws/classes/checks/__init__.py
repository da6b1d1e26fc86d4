"""Test statistics that need the latent class law alone."""
