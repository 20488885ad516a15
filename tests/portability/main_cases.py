"""The cases of `clresample check` that run where all of them would take too long."""

# They have every kind of collective: scans, reductions, load balancing, selection and guide tables.
MAIN_CASES = [
    *["butterfly", "systematic", "stratified", "multinomial", "independent multinomial"],
    *["systematic, float64", "adaptive butterfly", "cumsum, float32", "quantile", "permute"],
    *["random_raw, XORWOW", "gamma", "filter, systematic", "filter in one launch, systematic"],
    "simulate",
]
