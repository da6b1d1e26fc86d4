"""Tests of the machinery behind the tables."""
