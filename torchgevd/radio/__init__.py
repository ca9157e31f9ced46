"""From a radio's recording to grids: finding its slots, following them, and naming the settings that are wrong."""
