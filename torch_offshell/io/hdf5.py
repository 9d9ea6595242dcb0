"""Opening HDF5 files that another program may have open."""

from pathlib import Path

import h5py


def open_hdf5(path: Path) -> h5py.File:
    """Open a file to read, with no lock that would stop the program that is writing it."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")  # This process has it open, and HDF5 wants the same flags.
