"""Where work runs: clusters, task graphs, paths, disk, memory and progress.

Nothing here knows the method. Tasks go in, and their results come out.
"""
