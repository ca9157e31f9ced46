"""The inside of the detector: equalising the data, and the interference on them."""
