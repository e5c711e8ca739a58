"""Keeps the process's memory close to what it is using."""

import ctypes
import gc
import platform

import pyarrow as pa

_GC_OBJECTS = 200_000  # at the usual 700, the names in each poll set off full collections, which stop every thread
_MALLOC_OPTIONS = {  # by their numbers in glibc's malloc.h
    -8: 1,  # M_ARENA_MAX
    -3: 1 << 20,  # M_MMAP_THRESHOLD: a larger array goes back to the system when freed, and leaves no hole in the heap
    -1: 16 << 20,  # M_TRIM_THRESHOLD: free bytes that the heap keeps at its end
}


def economise() -> None:
    """Gives Arrow, numpy and all threads one heap. Otherwise each keeps the most that it ever needed."""
    gc.set_threshold(_GC_OBJECTS)
    if platform.libc_ver()[0] == "glibc":
        for option, value in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, value)
        pa.set_memory_pool(pa.system_memory_pool())


def give_back() -> None:
    """Returns freed memory to the system, which other threads' heaps would otherwise sit on."""
    pa.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
