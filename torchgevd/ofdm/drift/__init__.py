"""What the data symbols show of a channel's change since its pilots. They are never decoded, nor even decided."""
