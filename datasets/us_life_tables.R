# Prints the US life tables of the R package survival as CSV; make.py runs it.
# The package stores the daily hazard -log(1 - q) / 365.25.
daily <- unclass(survival::survexp.us)
cells <- expand.grid(dimnames(daily), stringsAsFactors = FALSE)
cells$qx <- -expm1(-365.25 * as.vector(daily))
write.csv(cells, stdout(), row.names = FALSE)
