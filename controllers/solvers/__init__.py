"""Thin adapters around DAQP, HiGHS and IPOPT, and the order in which limits give way."""
