"""What 3GPP TS 38.211 fixes of a slot: its numerology, and the DMRS and SRS as plain tensors."""
