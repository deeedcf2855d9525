"""The symbols that an object file needs from elsewhere. llvmlite does not list them."""

import struct
from collections.abc import Iterator

from lpytorch.backends.choice import CannotRun


def _name(code: bytes, start: int) -> str:
    return code[start : code.index(0, start)].decode()


def _elf(code: bytes) -> Iterator[str]:
    (table,), (size, count) = struct.unpack_from("<Q", code, 0x28), struct.unpack_from("<HH", code, 0x3A)
    # For each section: its type, offset, size, and the section that holds its names.
    sections = [struct.unpack_from("<4xI16xQQI", code, table + i * size) for i in range(count)]
    for kind, start, length, names in sections:
        if kind == 2:  # SHT_SYMTAB
            for name, section in struct.iter_unpack("<I2xH16x", code[start : start + length]):
                if name and not section:
                    yield _name(code, sections[names][1] + name)


def _mach_o(code: bytes) -> Iterator[str]:
    place = 32
    for _ in range(struct.unpack_from("<I", code, 16)[0]):
        kind, size = struct.unpack_from("<II", code, place)
        if kind == 2:  # LC_SYMTAB
            start, count, names = struct.unpack_from("<III", code, place + 8)
            for name, flags in struct.iter_unpack("<IB11x", code[start : start + 16 * count]):
                if not flags & 0x0E:
                    yield _name(code, names + name)
        place += size


def undefined_symbols(code: bytes) -> list[str]:
    """Less those that the loader provides itself, and a marker that no code refers to."""
    if code.startswith(b"\x7fELF\x02\x01"):
        return [name for name in _elf(code) if name not in ("_GLOBAL_OFFSET_TABLE_", "_fltused")]
    if code.startswith(b"\xcf\xfa\xed\xfe"):
        return list(_mach_o(code))
    raise CannotRun("it loads 64-bit little-endian ELF and Mach-O, and LLVM writes another format here")
