"""One data set under one model, reduced to arrays and ready to maximise."""
