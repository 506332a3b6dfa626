"""What the device was asked to do."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

_open_records = []


@dataclass
class Launch:
    name: str
    device: int
    stream: int
    grid: tuple
    block: tuple
    shared_bytes: int
    opcodes: Counter = field(default_factory=Counter, repr=False)  # summed over threads; empty if it only counted
    bytes_read: int = 0  # of global memory
    bytes_written: int = 0

    @property
    def instructions(self):
        """Without moves, conversions of addresses and the passing of parameters, which mostly cost nothing."""
        return self._count(lambda words: words[0] not in ("mov", "cvta") and "param" not in words)

    @property
    def float64_instructions(self):
        """Those that need the float64 unit."""
        elsewhere = ("mov", "ld", "st", "selp", "abs", "neg")
        return self._count(lambda words: "f64" in words and words[0] not in elsewhere)

    @property
    def shuffles(self):
        return self._count(lambda words: words[0] == "shfl")

    def _count(self, wanted):
        return sum(count for opcode, count in self.opcodes.items() if wanted(opcode.split(".")))


@dataclass
class Call:
    """A vendor's routine, a copy, a memset or a wait."""

    name: str
    device: int
    stream: int
    bytes: int = 0


def _summed(name):
    return property(lambda record: sum(getattr(launch, name) for launch in record.launches))


@dataclass(eq=False)
class Record:
    """Work is listed when it runs, so captured work appears when its graph is launched."""

    launches: list = field(default_factory=list)
    vendor_calls: list = field(default_factory=list)
    memsets: list = field(default_factory=list)
    copies_to_host: list = field(default_factory=list)
    copies_to_device: list = field(default_factory=list)
    copies_on_device: list = field(default_factory=list)
    waits: list = field(default_factory=list)
    module_loads: list = field(default_factory=list)  # the names of each module's kernels
    errors: list = field(default_factory=list)  # messages, also of errors that the caller went on from
    peak_bytes: int = 0  # of CuPy's pool, beyond what was in use at the start
    _bytes_at_start: int = field(default=0, repr=False)

    instructions = _summed("instructions")
    float64_instructions = _summed("float64_instructions")
    shuffles = _summed("shuffles")
    bytes_read = _summed("bytes_read")
    bytes_written = _summed("bytes_written")

    @property
    def work(self):
        """Everything that occupies the device, apart from copies to and from the host."""
        return self.launches + self.vendor_calls + self.memsets + self.copies_on_device

    @property
    def opcodes(self):
        return sum((launch.opcodes for launch in self.launches), Counter())


def add(kind, event):
    for record in _open_records:
        getattr(record, kind).append(event)


def note_pool_bytes(in_use):
    for record in _open_records:
        record.peak_bytes = max(record.peak_bytes, in_use - record._bytes_at_start)


@contextmanager
def record(pool_bytes):
    _open_records.append(seen := Record(_bytes_at_start=pool_bytes))
    try:
        yield seen
    finally:
        _open_records.remove(seen)
