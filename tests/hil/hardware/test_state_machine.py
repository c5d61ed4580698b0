"""Whole armed runs keep the rules of `trial.py`, and break one of them when any safeguard is taken out."""

import pytest

from hil.runs.operations import Operations
from tests.hil.hardware.mock_lab import SAFE
from tests.hil.hardware.trial import THEMES, BrokenRule, Trial

SEARCHED_SEEDS = range(0, 60, 2)
"""Even seeds run under `ramp`, which is quicker than `pooled`."""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("trials")


@pytest.mark.parametrize(
    ("theme", "seed"),
    [(theme, seed) for theme in THEMES for seed in range(8 if theme == "anything" else 2)],
)
def test_a_run_keeps_every_rule(folder, theme, seed):
    trial = Trial(folder, theme, seed).run()
    assert (trial.summary is None) == (theme == "cold")


def nothing(*_):
    return None


async def nothing_awaited(*_, **__):
    return None


async def confirmed_on_time(self, item, setting, at_s):
    self.order(item, setting, at_s)
    return "confirmed"


def ordered_as_a_ramp(self, item, setting, at_s, series_s=None, order=Operations.order):
    order(self, item, setting, at_s, 0.0)


OPERATIONS, OWNERSHIP = "hil.runs.operations.Operations.", "hil.agent.ownership.Ownership."
WITHOUT = {
    "the prediction of arming": ("cold", "arming limit", {"hil.runs.bench_arming.refusal": nothing}),
    "the walk of arming": ("elsewhere", "arming", {"hil.agent.arming._found_set_point": lambda *_: SAFE}),
    "the walk back before a switching": (
        "calm",
        "limit box",
        {"hil.runs.switch_preparation.SwitchPreparation.prepare": nothing_awaited},
    ),
    "the wait for the contact": ("slow", "limit box", {OPERATIONS + "operate": confirmed_on_time}),
    "playing every discrete step": (
        "slow",
        "pass",
        {OPERATIONS + "order": ordered_as_a_ramp, OPERATIONS + "busy": lambda *_: False},
    ),
    "the watch on equipment": ("self-acting", "fault", {OPERATIONS + "watch": nothing}),
    "the watch on the inverters": ("trip", "fault", {"hil.agent.agent.Agent.out_of_topology": nothing}),
    "the check before a write to equipment": (
        "stop between writes",
        "stop",
        {OPERATIONS + "_before_write": nothing},
    ),
    "the check before a write to an inverter": (
        "stop between writes",
        "stop",
        {"hil.agent.supervisor.Supervisor.stopped": False},
    ),
    "taking back a command to close": (
        "stop between writes",
        "stop",
        {"hil.equipment.driver.EquipmentDriver.withdraw": nothing_awaited},
    ),
    "the check before a prompt": ("operator", "stop", {OPERATIONS + "_may_operate": lambda *_: True}),
    "ending the commands at a stop": (
        "stop",
        "stop",
        {"hil.coordinator.dispatcher.Dispatcher._end_commands": nothing},
    ),
    "reading after a pause": (
        "rival",
        "owner",
        {OWNERSHIP + "require_free": nothing_awaited, OWNERSHIP + "in_doubt": False},
    ),
    "the check for a pause before each write": (
        "rival",
        "owner",
        {OWNERSHIP + "before_write": lambda self: setattr(self, "_sent_s", self._loop.time())},
    ),
    "looking for another writer": (
        "writer",
        "owner",
        {OWNERSHIP + "look_for_another_writer": nothing_awaited},
    ),
}


@pytest.mark.parametrize("safeguard", WITHOUT)
def test_a_rule_breaks_without(folder, monkeypatch, safeguard):
    theme, rules, changes = WITHOUT[safeguard]
    for name, change in changes.items():
        monkeypatch.setattr(name, change)
    with pytest.raises(BrokenRule) as broken:
        for seed in SEARCHED_SEEDS:
            Trial(folder, theme, seed).run()
    assert broken.value.rule in rules.split(), broken.value
