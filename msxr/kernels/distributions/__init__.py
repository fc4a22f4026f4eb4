"""Distributions on arrays: computing them, summarizing them and drawing from them.

Read `recursion` first, which gives times in states and counts; `waiting` gives the times of events.
"""
