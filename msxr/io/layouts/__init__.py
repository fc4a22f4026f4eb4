"""From a rectangle of cells, whatever its layout, to a table."""
