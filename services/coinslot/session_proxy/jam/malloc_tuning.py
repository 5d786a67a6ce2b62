"""Makes glibc reuse the memory of one chunk for the next.

By default glibc gives each buffer of a few megabytes back to the kernel, and faulting the pages in
again costs as much as all the rest of relaying a chunk.
"""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_MIB = 1024 * 1024


def keep_chunk_buffers() -> None:
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        # A larger buffer, such as a long upload, still goes back as soon as it is freed.
        mallopt(_M_MMAP_THRESHOLD, 8 * _MIB)
        mallopt(_M_TRIM_THRESHOLD, 32 * _MIB)
