"""Settings and a source go in. A fitted `POD`, `CNM` or `CNMc` comes out.

This is where the stages are joined: into a fit, a projection, a forecast or a conversion.
"""
