"""Local dynamics with inputs: a regression on past states and inputs, which clusters correct.

The history h holds the latest states x and the inputs u, up to the one that acts in the coming
step. Its scores s are its leading principal components. Each cluster k has a correction that is
linear in them, and a weight w_k(s) that fades with the distance from its centre:

    x(t + 1) = h A + sum_k w_k(s) [s, 1] B_k + sigma(s) e

Local dynamics without inputs borrow recorded steps. That would bring in the inputs of another
moment, so here only the residual e is borrowed. docs/dynamics.md explains it. From the bottom up:

    design           the settings of one model
    scaling, record  the inputs in the model's scale, and the record that holds them
    clusters         the scores s and the weights w
    regression       A and B, fitted together
    noise            the residuals e and their size sigma
    stepping, fitted the equation above, compiled, and a model that runs it
    free_runs        whether its long runs stay among the recorded states
    excitation       how the inputs have stirred the plant
    folds, scores    what is held out, and the errors of forecasts there
    trials           those of one design
    grid, search     the designs to try, and the choice among them
    effects          what each input is worth
    learning         all of these in turn, from a record to its model
    pasts, members   where a run begins, and how it is stepped from outside
    sensitivity      how a path without noise answers to each input
    belief           what a controller knows of its plant
    storage, model   the stored group, and all this behind the common interface
"""
