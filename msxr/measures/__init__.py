"""The public measures. Each takes the table first and owns its defaults and docstring."""
