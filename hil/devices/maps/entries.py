"""Reads the registers and fixed writes that a map is made of."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from hil.devices.layout import Direction, FixedValue, IdentityRegister
from hil.devices.maps.keys import Counts, IdentityKeys, ModbusKeys, PlaceKeys, RegisterKeys, StepKeys
from hil.devices.registers import READ_HOLDING, READ_INPUT, TYPES, Register
from hil.files.keys import Keys


class Entries:
    """Knows the map's defaults, and refuses two entries that claim one register."""

    def __init__(self, modbus: ModbusKeys, rating_va: float | None) -> None:
        self._modbus, self._rating_va = modbus, rating_va
        self._claims: dict[tuple[int, int], tuple[object, str]] = {}

    def register(self, entry: RegisterKeys, name: str) -> Register:
        register = replace(self._plain(entry, name, entry.where), scale=self._scale(entry))
        if entry.scale_register is None:
            return register
        address = self.addresses(entry, "scale_register", 1)
        self._claim(entry, register.function, address, "a scale factor")
        return replace(register, scale_address=address.start)

    def measured(self, entry: RegisterKeys, name: str) -> Register:
        register = self.register(entry, name)
        # A set-point's factor is read once and then watched; a measurement's comes with each value.
        if len(register.span) > self._modbus.max_block:
            raise entry.error(
                "scale_register",
                f"needs a request of {len(register.span)} registers to be read with its value, but "
                f"max_block is {self._modbus.max_block}. Raise max_block, or give a fixed scale.",
            )
        if entry.missing is None:
            return replace(register, missing=register.number.markers)
        return replace(register, missing=counts_of(entry, "missing", entry.missing, register))

    def direction(self, entry: RegisterKeys | None, name: str) -> Direction | None:
        if entry is None or (keys := entry.direction) is None:
            return None
        register = self._plain(keys, f"the direction of {name}", keys.where)
        positive, negative = (count_of(keys, key, register) for key in ("positive", "negative"))
        if positive == negative:
            raise keys.error("negative", "is the same as positive. Give the two counts from the manual.")
        return Direction(register, positive, negative)

    def identity(self, entry: IdentityKeys, field: str) -> IdentityRegister:
        if entry.text_registers:
            if "type" in entry:
                raise entry.error("type", "is for a number, and text_registers is for text. Keep one.")
            self.addresses(entry, "address", entry.text_registers)
        return IdentityRegister(field, self._plain(entry, f"the {field}"), entry.text_registers)

    def steps(self, entries: Iterable[StepKeys]) -> tuple[FixedValue, ...]:
        placed = ((entry, self._plain(entry, f"register {entry.address}")) for entry in entries)
        return tuple(FixedValue(each, count_of(entry, "value", each), entry.check) for entry, each in placed)

    def addresses(self, entry: Keys, key: str, words: int) -> range:
        """Those on the wire."""
        if (first := self._modbus.first_address) is None:
            raise self._modbus.error(
                "first_address",
                "is missing. Add it: 0 if the addresses here are those on the wire, 1 if they count from 1.",
            )
        entry.within(key, first, 0x10000 - words + first)
        return range(start := getattr(entry, key) - first, start + words)

    def _plain(self, entry: PlaceKeys, name: str, purpose: str = "") -> Register:
        words, order = TYPES[entry.type].words, entry.word_order or self._modbus.word_order
        if words > 1 and order is None:
            raise self._modbus.error(
                "word_order",
                f'is missing, and {entry.where} has {words} words. Add it, as "high-first" or "low-first".',
            )
        function = READ_INPUT if entry.table == "input" else READ_HOLDING
        address = self.addresses(entry, "address", words).start
        register = Register(name, address, entry.type, function, words > 1 and order == "low-first")
        self._claim(entry, function, register.addresses, purpose or register)
        return register

    def _scale(self, entry: RegisterKeys) -> float:
        if not entry.percent:
            return entry.scale * entry.sign
        if self._rating_va is None:
            raise entry.error(
                "percent", "needs the rating that it is a percentage of. Add rating_kva to [device]."
            )
        return entry.scale * entry.sign * self._rating_va / 100

    def _claim(self, entry: Keys, function: int, addresses: range, purpose: object) -> None:
        """Entries may share registers only if their `purpose` is equal."""
        for address in addresses:
            earlier, where = self._claims.setdefault((function, address), (purpose, entry.where))
            if earlier != purpose:
                raise entry.error(
                    "",
                    f"register {address + (self._modbus.first_address or 0)} already belongs to {where}. "
                    "Check both addresses and types: 32 bits take two registers, and 64 bits four.",
                )


def count_of(entry: Keys, key: str, register: Register) -> float:
    count = entry.given[key]
    if not register.is_float and count % 1:
        raise entry.wrong(key, "a whole number")
    entry.within(key, register.number.low, register.number.high)
    return float(count) if register.is_float else int(count)


def counts_of(entry: Keys, key: str, given: Counts, register: Register) -> frozenset[float]:
    """Those of a signed type may also be given by their bits, as manuals do: 0x8000."""
    span, counts = 2 ** (16 * register.number.words), set()
    for count in given:
        if type(count) is int and not register.is_float and register.number.high < count < span:
            count -= span
        checked = count_of(Keys(path=entry.path, where=entry.where, given={key: count}), key, register)
        counts.add(register.unpack(register.pack(checked)))
    return frozenset(counts)
