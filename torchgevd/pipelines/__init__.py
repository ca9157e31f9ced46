"""From a file of signals, or of a radio's samples, to a file of estimates.

Each pipeline takes a value of `settings`, which says how the input is read, and a `destination.Destination`.
`blocks` has the narrowband one. `grids` has the wideband one, which gets its slots from `sources.open_slots`.
"""
