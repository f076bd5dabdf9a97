"""The autoregression of the leading modes: the first stage of local dynamics, and skill's rival."""
