"""Formats that we do not read, recognised so that the user is told how to convert them."""

from pathlib import Path

from torch_offshell.errors import InputError

_SAVE = "and save g and K with numpy.savez"
_PICKLE = "a pickle, which is never loaded. Load it yourself, " + _SAVE
_BY_SUFFIX = {
    ".asc": "Carpet's ASCII output. Write the run with CarpetIOHDF5, or load it with kuibit "
    + _SAVE,
    ".tsv": "CarpetX's TSV output, which holds lines only. Write the run with out_openpmd_vars",
    ".silo": "a Silo file. Write the run with CarpetX's out_openpmd_vars",
    ".athdf": "Athena's output. Load it with yt, " + _SAVE,
    ".npy": "a single NumPy array. Load it, " + _SAVE,
    ".nc": "a netCDF file. Load it with xarray, " + _SAVE,
    ".fits": "a FITS file. Load it with astropy, " + _SAVE,
    **dict.fromkeys((".vtk", ".vti", ".vtu"), "a VTK file. Load it with PyVista, " + _SAVE),
    **dict.fromkeys((".xmf", ".xdmf"), "an XDMF description. Give the HDF5 file beside it"),
    **dict.fromkeys((".pkl", ".pickle", ".pt", ".pth"), _PICKLE),
    **dict.fromkeys((".gz", ".bz2", ".xz", ".tar", ".tgz"), "an archive. Unpack it first"),
}


def refusal(path: Path) -> InputError:
    """Return the error for a file or folder that no reader took."""
    if (path / "Header").is_file() and (path / "Level_0").is_dir():
        return InputError(f"it is an AMReX plotfile. Load it with yt, {_SAVE}.")
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        is_output = file == path or file.suffix in (".silo", ".asc", ".athdf")
        if is_output and (what := _BY_SUFFIX.get(file.suffix.lower())):
            return InputError(f"it {'is' if file == path else 'holds'} {what}.")
    if path.is_dir():
        return InputError(
            "it is a folder without Carpet's 3D HDF5 files. For a run, give final.h5."
        )
    return InputError("it is neither a whole .npz file nor an HDF5 or MATLAB file.")


def is_unsupported(path: Path) -> bool:
    """Whether this is another format's file, although HDF5 may be inside."""
    return path.suffix.lower() in (".silo", ".athdf")
