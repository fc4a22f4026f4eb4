"""Distributions on arrays: computing them, summarizing them and drawing from them.

Read `recursion` first.
"""
