"""Gives freed memory back to the system."""

import ctypes
import platform


def trim_heap() -> None:
    """glibc would keep what a batch or the compiler has freed, once for each thread."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
