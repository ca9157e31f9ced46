"""The values that modules pass to each other, the paper's equations, and the model of a pilot slot."""
