"""What is done with a fitted `Run`: projecting, forecasting and scoring new snapshots, analysing
its regimes, and averaging other records over its clusters.
"""
