"""Annuities, insurances, premiums and reserves on multistate tables, for one life or several."""
