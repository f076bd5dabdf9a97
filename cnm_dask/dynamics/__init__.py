"""Trajectories of coefficients and their labels go in. New paths and forecasts come out.

`interface.py` says what every kind of dynamics can do, and `kinds.py` lists the kinds.
"""
