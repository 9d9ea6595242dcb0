"""The Einstein Toolkit's Carpet HDF5."""
