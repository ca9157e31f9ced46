"""What estimates are worth: their error, their likelihood, a diagnosis, and the rates that they give."""
