"""From a file, whatever its form (text, workbook, Stata), to a rectangle of cells."""
