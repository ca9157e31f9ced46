"""What narrowband and wideband signals share: values, arrays, constellations, checks, warnings and versions."""
