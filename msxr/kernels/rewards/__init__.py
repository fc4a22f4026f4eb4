"""Rewards on arrays: what moves earn, and the moments of their sum.

Read `moments` first.
"""
