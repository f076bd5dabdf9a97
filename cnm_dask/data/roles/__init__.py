"""The one place that decides what each variable, column and dimension of a source is.

Readers report what a file holds and what its header states. The rules here then go by metadata
first, by shape and behaviour next, and by name last. Each decision comes with its reason.
"""
