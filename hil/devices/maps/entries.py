"""Reads the registers and fixed writes that a map is made of."""

from __future__ import annotations

from dataclasses import replace

from hil.devices.layout import Direction, Step
from hil.devices.registers import READ_HOLDING, READ_INPUT, TYPES, Register
from hil.files.table import Table, show

WORD_ORDERS = ("high-first", "low-first")
PLAIN = ("address", "type", "word_order")
SCALED = (*PLAIN, "scale", "scale_register", "sign")
_TABLES = {"holding": READ_HOLDING, "input": READ_INPUT}
_MOST_STEPS = 32
_LONGEST_WRITE = 123


class Entries:
    """Knows the map's defaults, and refuses two entries that claim one register."""

    def __init__(self, modbus: Table, rating_va: float | None, max_block: int) -> None:
        self._modbus, self._rating_va, self._max_block = modbus, rating_va, max_block
        self._first = modbus.choice("first_address", (0, 1), None)
        self._word_order = modbus.choice("word_order", WORD_ORDERS, None)
        self._claims: dict[tuple[int, int], tuple[object, str]] = {}

    def register(self, entry: Table, name: str, *keys: str) -> Register:
        """`keys` are all that the entry may have."""
        entry.only(*keys)
        register = self._plain(entry, name, entry.choice("type", TYPES))
        register = replace(register, scale=self._scale(entry))
        if "missing" in keys:
            register = replace(register, missing=_markers(entry, register))
        self._claim(entry, register.function, register.addresses, entry.where)
        if "scale_register" not in entry:
            return register
        address = self._address(entry, "scale_register", 1)
        self._claim(entry, register.function, range(address, address + 1), "a scale factor")
        register = replace(register, scale_address=address)
        # A set-point's factor is read once and then watched; a measurement's comes with each value.
        if "missing" in keys and len(register.span) > self._max_block:
            raise entry.error(
                "scale_register",
                f"needs a request of {len(register.span)} registers to be read with its value, but "
                f"max_block is {self._max_block}. Raise max_block, or give a fixed scale.",
            )
        return register

    def direction(self, entry: Table, name: str, *keys: str) -> Direction | None:
        """That of the register `entry`, if it has one. `keys` are further ones that it may have."""
        if "direction" not in entry:
            return None
        table = entry.table("direction")
        table.only(*PLAIN, "positive", "negative", *keys)
        register = self._plain(table, f"the direction of {name}", table.choice("type", TYPES, "uint16"))
        self._claim(table, register.function, register.addresses, table.where)
        positive, negative = (count_of(table, key, register) for key in ("positive", "negative"))
        if positive == negative:
            raise table.error("negative", "is the same as positive. Give the two counts from the manual.")
        return Direction(register, positive, negative)

    def addresses(self, entry: Table) -> range:
        entry.only("address", "count")
        count = entry.integer("count", least=2, most=_LONGEST_WRITE)
        start = self._address(entry, "address", count)
        return range(start, start + count)

    def steps(self, control: Table, key: str) -> tuple[Step, ...]:
        entries = control.tables(key)
        if len(entries) > _MOST_STEPS:
            raise control.error(key, f"has {len(entries)} writes, but may have {_MOST_STEPS} at most.")
        return tuple(map(self._step, entries))

    def _step(self, entry: Table) -> Step:
        entry.only(*PLAIN, "value", "check")
        register = self._plain(entry, "", entry.choice("type", TYPES, "uint16"))
        register = replace(register, name=f"register {entry.integer('address')}")
        self._claim(entry, register.function, register.addresses, register)
        return Step(register, count_of(entry, "value", register), entry.boolean("check", True))

    def _plain(self, entry: Table, name: str, kind: str) -> Register:
        words = TYPES[kind].words
        order = entry.choice("word_order", WORD_ORDERS, self._word_order)
        if words > 1 and order is None:
            raise self._modbus.error(
                "word_order",
                f'is missing, and {entry.where} has {words} words. Add it, as "high-first" or "low-first".',
            )
        function = _TABLES[entry.choice("table", _TABLES, "holding")]
        address = self._address(entry, "address", words)
        return Register(name, address, kind, function, words > 1 and order == "low-first")

    def _address(self, entry: Table, key: str, words: int) -> int:
        if self._first is None:
            raise self._modbus.error(
                "first_address",
                "is missing. Add it: 0 if the addresses here are those on the wire, 1 if they count from 1.",
            )
        return entry.integer(key, least=self._first, most=0x10000 - words + self._first) - self._first

    def _scale(self, entry: Table) -> float:
        scale = entry.number("scale", 1.0, least=1e-12, most=1e12) * entry.choice("sign", (1, -1), 1)
        if not entry.boolean("percent", False):
            return scale
        if self._rating_va is None:
            raise entry.error(
                "percent", "needs the rating that it is a percentage of. Add rating_kva to [device]."
            )
        return scale * self._rating_va / 100

    def _claim(self, entry: Table, function: int, addresses: range, purpose: object) -> None:
        """Entries may share registers only if their `purpose` is equal."""
        for address in addresses:
            earlier, where = self._claims.setdefault((function, address), (purpose, entry.where))
            if earlier != purpose:
                raise entry.error(
                    "",
                    f"register {address + (self._first or 0)} already belongs to {where}. Check both "
                    "addresses and types: 32 bits take two registers, and 64 bits four.",
                )


def count_of(entry: Table, key: str, register: Register) -> float:
    low, high = register.number.low, register.number.high
    if register.is_float:
        return entry.number(key, least=low, most=high)
    return entry.integer(key, least=int(low), most=int(high))


def counts_of(entry: Table, key: str, register: Register) -> frozenset[float]:
    """A list of counts. Those of a signed type may also be given by their bits, as manuals do: 0x8000."""
    given = entry.values.get(key)
    if not isinstance(given, list):
        found = "is missing" if given is None else f"is {show(given)}"
        raise entry.error(key, f"{found}, but must be a list of numbers, such as [1, 0xFFFF].")
    span = 2 ** (16 * register.number.words)
    counts = set()
    for count in given:
        if type(count) is int and not register.is_float and register.number.high < count < span:
            count -= span
        checked = count_of(Table(entry.path, {key: count}, entry.where), key, register)
        counts.add(register.unpack(register.pack(checked)))
    return frozenset(counts)


def _markers(entry: Table, register: Register) -> frozenset[float]:
    return counts_of(entry, "missing", register) if "missing" in entry else register.number.markers
