"""The stages joined into whole jobs, which the estimators and the commands both run."""
