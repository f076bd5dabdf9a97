"""What a record's clusters say: how long they last, what leads where, and whether they are real.

In come the labels and the coefficients, so every kind of dynamics is served. Out comes one dataset.
"""
