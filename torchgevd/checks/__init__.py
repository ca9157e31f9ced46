"""Tests of a recording for faults. They report what they find, and fit nothing.

`findings.examine` runs those that come before a fit. The test for loud blocks is in ``model/glitches.py``, because
`Statistics.from_blocks` applies it while it sums.
"""
