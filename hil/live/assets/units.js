// What the other scripts share: the bench's settings, and how a per-unit value is shown in the units that the operator chose.

const byId = (id) => document.getElementById(id);
const settings = JSON.parse(byId("settings").textContent);
const inverters = settings.inverters;

function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Marks the rows and plots that are out of view, which are then drawn seldom or never. Drawing costs most.
const onScreen = new IntersectionObserver((changes) => {
  for (const { target, isIntersecting } of changes) target.offScreen = !isIntersecting;
  show();
  traces.draw();
});

// {scale, name, digits} for one channel of one inverter.
function unitOf(channel, inverter) {
  if (channel === "frequency_hz") return { scale: 1, name: "Hz", digits: 3 };
  if (channel === "soc_percent") return { scale: 1, name: "%", digits: 1 };
  if (byId("units").value === "pu") return { scale: 1, name: channel === "current_pu" ? "pu of rated" : "pu", digits: 3 };
  const [scale, name] = {
    v: [inverter.voltage_v, "V"],
    c: [inverter.current_a, "A"],
    p: [settings.power_kva, "kW"],
    q: [settings.power_kva, "kvar"],
  }[channel[0]];
  return { scale, name, digits: Math.min(Math.max(3 - Math.floor(Math.log10(scale)), 0), 4) };
}

// Inverters of different ratings share a plot in percent, so that one line shows the limit of all.
function sharedUnitOf(channel) {
  const first = unitOf(channel, inverters[0]);
  if (inverters.every((inverter) => unitOf(channel, inverter).scale === first.scale)) return first;
  return { scale: 100, name: channel === "current_pu" ? "% of rated" : "% of nominal", digits: 1 };
}

function inUnit(value, { scale, digits }) {
  if (value == null) return "–";
  return (Number((value * scale).toFixed(digits)) + 0).toFixed(digits).replace("-", "−");
}
