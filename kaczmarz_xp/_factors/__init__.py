"""Every factorization, behind the one contract of `contract.py`."""
