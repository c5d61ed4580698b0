"""A small site: two inverters on buses 1 and 2, a named line between them, and a source on bus 1."""

METERS = """
[[meter]]
name = "grid"
source = "grid"
[[meter]]
name = "east-west"
line = { from = 1, to = 2 }
[[meter]]
name = "west-east"
line = { from = 2, to = 1 }
[[meter]]
name = "load"
bus = 2
"""


def site(folder, *, tied=True, linked=True, most_current=1.2, hertz=(49, 51), more=METERS):
    units = "".join(
        f'[[inverter]]\nname = "{name}"\nbus = {bus}\nrating_kva = 50\nset_point = "direct"\n'
        "droop_p_percent = 3\ndroop_q_percent = 5\ntau_s = 0.05\np_set_kw = 20\nq_set_kvar = 2\n"
        "coupling_r_pu = 0.06\ncoupling_x_pu = 0.3\n"
        for name, bus in (("east", 1), ("west", 2))
    )
    (folder / "site.toml").write_text(f"""name = "site"
base = {{ power_kva = 100, voltage_v = 400, frequency_hz = 50 }}
limits = {{ voltage_pu = [0.9, 1.1], frequency_hz = {list(hertz)}, current_pu = {most_current} }}
link = {{ period_s = 0.1, delay_s = 0.3 }}
ramp = {{ rate_percent_per_s = 25 }}
safety = {{ device_timeout_s = 5, longest_gap_s = 30, command_ttl_s = 20, coordinator_timeout_s = 30 }}
{units}
[[source]]
name = "grid"
bus = 1
r_pu = 0.02
x_pu = 0.05
connected = {str(tied).lower()}
[network]
lines = [{{ name = "link", from = 1, to = 2, r_pu = 0.03, x_pu = 0.04, closed = {str(linked).lower()} }}]
loads = [
  {{ bus = 1, p_kw = 20, q_kvar = 2, model = "impedance" }},
  {{ bus = 2, p_kw = 24, q_kvar = 2 }},
]
{more}""")
    return folder / "site.toml"


def wait_for(lab, condition, seconds=70):
    for _ in range(10 * seconds):
        if condition():
            return
        lab.wait(0.1)
    raise AssertionError("it never happened")
