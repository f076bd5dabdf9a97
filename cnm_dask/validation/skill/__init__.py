"""Forecasts from many times of a held-out record, scored beside five rivals.

`schedule` says when the forecasts start and which snapshots verify them. `predictors` makes them,
`scores` judges each one, and `intervals` says which differences between the predictors are more
than chance. `summary` joins these steps. `overlap` finds snapshots that were not held out at all.
"""
