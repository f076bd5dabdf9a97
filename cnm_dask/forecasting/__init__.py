"""Forecasts from recent snapshots, and their skill on a held-out record."""
