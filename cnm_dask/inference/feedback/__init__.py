"""Feedback by model predictive control, on any dynamics with inputs.

At each snapshot, the inputs of the coming steps are chosen so that the model's mean path costs
least, and the first of them is applied. docs/feedback.md explains it. From the bottom up:

    fields      a field as a user gives it
    reading     a reading as a user gives it
    stamps      the times of the calls
    goal        what a state costs
    actuators   what the inputs may do, and what they cost
    quadratic   the least of a quadratic function in a box
    planner     the inputs of the coming steps
    loop        what is carried from one decision to the next
    extent      how far a state lies from the recorded ones
    starts      a few starts that stand for all recorded states
    rehearsal   the loop on the model itself: its cost and its law
    horizon     the horizon that does best there
    senses      from a snapshot or from readings to the state
    controller  all this behind one call
    building    from a user's request to a controller
"""
