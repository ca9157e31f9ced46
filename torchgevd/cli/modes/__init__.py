"""The modes of ``evaluate``, one a file. Each file defines a `Mode`; to add one, list it here."""

from . import layout, link, narrowband, wideband

# The first is the default. If the flags of several are given, the last one is chosen, and refuses the others.
MODES = (narrowband.MODE, wideband.MODE, layout.MODE, link.MODE)
