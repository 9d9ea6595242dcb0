"""The space on which fields live: its axes, derivatives, filter and spectra."""
