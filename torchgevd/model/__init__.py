"""The paper's equations (``paper.py``), the narrowband values that modules pass on, and the model of a pilot slot."""
