"""Arrays in, arrays out: the mathematics and input checks that know no estimator."""
