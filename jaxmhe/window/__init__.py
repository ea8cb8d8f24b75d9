"""The estimation problem of one window, and its solutions.

All windows are independent problems, so arrays here have a last axis, `lane`, with one window in each place. The
compiler turns work along that axis into vector instructions. What all lanes share has length 1 there.
"""
