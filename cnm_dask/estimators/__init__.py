"""The estimators `POD`, `CNM` and `CNMc`. They hold settings, and hand the work to the stages."""
