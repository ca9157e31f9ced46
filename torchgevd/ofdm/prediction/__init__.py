"""The inside of prediction: Doppler spectra, and the channel at later times."""
