"""The inside of the PUSCH receiver.

A slot is cut into `patches`, on each of which some users overlap. `rounds` runs a `rough` first pass on them, and then
iterates between each patch's `detection` and the decoders for as long as a block fails and makes progress.
"""
