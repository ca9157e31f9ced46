"""From a file of signals, or of a radio's samples, to a file of estimates."""
