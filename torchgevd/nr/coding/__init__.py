"""The coding of the shared channel, after 3GPP TS 38.212, clause 6.2, in plain torch."""
