"""The most likely trajectory of a state-space model over a window, or over a whole record.

`problem` has the cost and the step, `descent` the safeguards, `barrier` the bounds, and `minimum` the search from
several starts and its derivative. Arrays have a last axis of lanes, with one problem in each.
"""
