"""Turning the columns of a sheet into a table, whatever their layout.

Read `recognition` first. It chooses the layout, such as long, wide or an ordinary life table, and
each layout has a module. A layout takes its columns from `columns`, and gives rows in long format.
`assemble` builds the table from those rows. `lettered` serves the option ``cells=``.
"""
