"""Files, arrays and datasets go in. A checked `Snapshots` comes out, with no field read yet.

It says which variables make the state, when each snapshot was taken, and what each point weighs.
"""
