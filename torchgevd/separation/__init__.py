"""Separating the senders of a block by their data symbols, for the data-aided fit and filter.

`block.Separation` runs the stages in turn: `anchored`, `sources`, then `assignment`. docs/data.md describes them.
"""
