"""The file suffixes of records, and record names without a suffix."""

# A file with a main suffix hides files of the same name with one of the other suffixes.
MAIN_SUFFIXES = (".hea", ".mat", ".dat", ".txt")
HDF5_SUFFIXES = (".h5", ".hdf5")
SUFFIXES = (
    *(*MAIN_SUFFIXES, ".edf", ".bdf", ".dcm", ".xml", ".scp", ".ecg", ".npz", ".npy"),
    *(*HDF5_SUFFIXES, ".csv", ".tsv", ".xlsx", ".gz", ".zip"),
)


def bare(name: str) -> str:
    """Strip the known record suffixes from a file name.

    >>> [bare(name) for name in ("a.csv.gz", "site/a.1.HEA", "a.1")]
    ['a', 'site/a.1', 'a.1']
    """
    name = name[:-3] if name.lower().endswith(".gz") else name
    stem, dot, suffix = name.rpartition(".")
    return stem if stem and f"{dot}{suffix}".lower() in SUFFIXES else name
