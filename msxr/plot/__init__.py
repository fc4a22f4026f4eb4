"""Figures of tables and results. matplotlib is imported when one is drawn."""
