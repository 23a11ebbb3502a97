"""CPSC2018's classes, which the challenge numbers 1 to 9."""

CPSC_CLASSES = ("Normal", "AF", "I-AVB", "LBBB", "RBBB", "PAC", "PVC", "STD", "STE")
