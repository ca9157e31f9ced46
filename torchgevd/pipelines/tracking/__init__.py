"""Keeping in step with a recording: where each slot lies, and whether it can be trusted.

A *lock* is one timing. `tracker` follows it from slot to slot until it is lost, and then searches for the next.
`timeline` says where the slots lie under a lock, `judging` what their samples show, `gaps` which slots beside a gap
are in doubt, and `offsets` which frequency each has.
"""
