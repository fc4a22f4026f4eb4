"""Expectancies, rewards, summaries and decomposition.

Each public function takes the table first, and owns its defaults and docstring. Read
`expectancy` first: the others follow its pattern.
"""
