"""The arithmetic of the transformations: from a `Block` of tables to a `Block` of new ones.

Read `result` first, and then `scaling`. There is one module for each transformation. `laws` fits
the laws that `extension` uses, and `solver` serves both `extension` and `calibration`.
"""
