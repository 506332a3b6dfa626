"""Device memory is host memory, with a list of which device owns what."""

import ctypes
from bisect import bisect_right, insort
from dataclasses import dataclass

import numpy as np

from simulated_gpu.errors import Code, DeviceError, check

GARBAGE = 0x7B  # huge as a number of any type, and not a NaN, which a kernel might be expected to write
ALIGNMENT = 512
CAPACITY = 8 << 30
PINNED = -1  # in place of a device: host memory that every device can reach


@dataclass
class Region:
    start: int
    end: int
    device: int
    owner: object = None
    pooled: bool = False  # only the parts that CuPy's pool has lent out may be touched


class Regions:
    """Finalisers and other threads change it at any time, so a search looks at a copy."""

    def __init__(self):
        self._starts, self._by_start = [], {}

    def add(self, region):
        self._by_start[region.start] = region
        insort(self._starts, region.start)
        return region

    def remove(self, start):
        self._starts.remove(start)
        del self._by_start[start]

    def find(self, address):
        starts = self._starts.copy()
        position = bisect_right(starts, address)
        region = self._by_start.get(starts[position - 1]) if position else None
        return region if region and address < region.end else None


allocations, loans = Regions(), Regions()


def fill_with_garbage(address, size):
    ctypes.memset(address, GARBAGE, size)


def allocate(size, device):
    check(size <= CAPACITY, Code.OUT_OF_MEMORY, f"{size} bytes are more than the device has")
    owner = np.empty(size + ALIGNMENT, np.uint8)
    start = owner.ctypes.data + -owner.ctypes.data % ALIGNMENT
    allocations.add(Region(start, start + size, device, owner))
    return start


def free(address):
    region = allocations.find(address)
    check(region and region.start == address, Code.INVALID_VALUE, f"{address:#x} is not an allocation")
    allocations.remove(address)


def device_of(address):
    """None for ordinary host memory."""
    region = allocations.find(address)
    return region.device if region else None


def reach(address, size, device, replaying=False):
    """The region that holds these bytes, if the device may touch them.

    A graph goes on using memory that has gone back to CuPy's pool since the capture, as it does on a real device.
    """
    region = allocations.find(address)
    if region and region.pooled and not replaying:
        region = loans.find(address)
    if not region or address + size > region.end:
        raise DeviceError(Code.ILLEGAL_ADDRESS, f"{size} bytes at {address:#x} are outside every live allocation")
    if region.device not in (device, PINNED):
        raise DeviceError(Code.ILLEGAL_ADDRESS, f"device {device} touches memory of device {region.device}")
    return region
