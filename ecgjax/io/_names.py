"""The suffixes of records' files, and their names without them."""

# A file with one of the first hides those of its name that have one of the others.
MAIN_SUFFIXES = (".hea", ".mat", ".dat", ".txt")
HDF5_SUFFIXES = (".h5", ".hdf5")
SUFFIXES = (
    *(*MAIN_SUFFIXES, ".edf", ".bdf", ".dcm", ".xml", ".scp", ".ecg", ".npz", ".npy"),
    *(*HDF5_SUFFIXES, ".csv", ".tsv", ".xlsx", ".gz", ".zip"),
)


def bare(name: str) -> str:
    """Without the suffixes that we know.

    >>> [bare(name) for name in ("a.csv.gz", "site/a.1.HEA", "a.1")]
    ['a', 'site/a.1', 'a.1']
    """
    name = name[:-3] if name.lower().endswith(".gz") else name
    stem, dot, suffix = name.rpartition(".")
    return stem if stem and f"{dot}{suffix}".lower() in SUFFIXES else name
