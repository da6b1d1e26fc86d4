"""The effects of a continuous exposure on a hidden outcome."""
