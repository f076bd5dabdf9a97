"""Local dynamics: a continuous state, moved by a regression that each cluster corrects.

A step is borrowed from a similar moment j of the record, and the difference from that moment is
carried along: x(t + 1) = y(j + 1) + M (history of x - history of y at j).
docs/dynamics.md explains it.
"""
