"""Local dynamics: a continuous state, moved by a regression that each cluster corrects.

A step is borrowed from an *analog* j, a similar moment of the record a, and the *offset* of the
simulation's history h from the record's history H(j) is carried along:

    x(t + 1) = a(j + 1) + gamma (A + B_k) (h(t) - H(j)) + (g - 1) e(j)

docs/dynamics.md explains it. The modules, from the bottom up:

    design           the settings of one model
    embedding        the features by which moments are compared
    neighbourhoods   the clusters k of those features
    corrections      their matrices B_k; A itself comes from `dynamics.linear`
    seasons          how variance and persistence follow a cycle, by `data.periodic`
    state, stepping  members under way, and the equation above, compiled
    transitions      all of these together, as `fitter` fits them
    fitted           a model: transitions and their gain, which can run
    members          a model with a state, to be stepped and corrected from outside
    calibration      the gain g
    grid, trials     the designs to try, and their forecast errors
    search           the choice of a design
    storage, model   the stored group, and all this behind the common interface
"""
