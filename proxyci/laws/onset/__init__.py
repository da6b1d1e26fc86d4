"""The law of an event that stays, and of tests for it at J times.

The class L is the first time by which the event has happened, or J for never. Its prior is a discrete-time hazard, and
each result is a proxy of the state at its own time. Visits that are missed because of the observed past need no model.
"""
