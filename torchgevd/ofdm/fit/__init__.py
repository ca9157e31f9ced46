"""The inside of the wideband fit and filter: the model of the observed pilots, and how its unknowns are learnt."""
