"""A fit written up for a paper: ``assembly`` joins the sections, each of which has a module."""

from proxyci.results.reporting.report import Report

__all__ = ["Report"]
