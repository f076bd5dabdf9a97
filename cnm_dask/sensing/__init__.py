"""The state from a few sensors: what is learned from their readings, and how it is applied.

`learning.learn` gives a `SensorModel`, and a `tracker.Tracker` applies it to one reading at a time.
"""
