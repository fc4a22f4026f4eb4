"""Distributions of times and counts (Dudel).

Read `occupation` first; `follow_up` has what all distributions share.
"""
