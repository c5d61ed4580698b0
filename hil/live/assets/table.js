// The table of inverters, the one-line diagram and the list of events.

const COLUMNS = [
  ["voltage_pu", "Voltage"], ["frequency_hz", "Frequency"], ["current_pu", "Current"],
  ["p_pu", "P measured"], ["p_requested_pu", "P asked"], ["p_applied_pu", "P applied"],
  ["q_pu", "Q measured"], ["q_requested_pu", "Q asked"], ["q_applied_pu", "Q applied"],
];
const STATES = { active: "active", shadow: "shadow", safe: "fault", stopped: "stopped" };
const NEAR = 0.8;
const OFF_SCREEN_EVERY = 8; // A row that is out of view is written in one update of this many.
let updates = 0;

const symbols = new Map([...document.querySelectorAll("g.inverter")].map((symbol) => [symbol.dataset.inverter, symbol]));
const tableRows = inverters.map(({ name }) => {
  const row = element(document.querySelector("#table tbody"), "tr");
  row.dataset.inverter = name;
  element(row, "td", "", name);
  element(row, "td");
  for (const [channel] of COLUMNS) element(row, "td", "number").dataset.channel = channel;
  element(row, "td");
  onScreen.observe(row);
  return row;
});

function labelColumns() {
  const headings = document.querySelectorAll("#table th.number");
  COLUMNS.forEach(([channel, words], column) => {
    const label = (headings[column].textContent = `${words} (${unitOf(channel, inverters[0]).name})`);
    for (const row of tableRows) row.cells[column + 2].dataset.label = label;
  });
}

// 0 in the middle of the band, or at no current; 1 at the limit.
function shareOfLimit(value, band) {
  if (value == null || !band) return 0;
  return band[0] === null ? value / band[1] : Math.abs(2 * value - band[0] - band[1]) / (band[1] - band[0]);
}

// 0 at a genset's rated power and above; 1 at its minimum load.
function shareOfMinimumLoad({ p_pu }, { minimum_load_pu, rating_pu }) {
  return p_pu == null || minimum_load_pu === null ? 0 : (rating_pu - p_pu) / (rating_pu - minimum_load_pu);
}

const grade = (share) => (share > 1 ? "bad" : share > NEAR ? "near" : "");

function setClass(node, names) {
  if (node.getAttribute("class") !== names) node.setAttribute("class", names);
}

function siteWords(state, inverter) {
  const unit = unitOf("p_pu", inverter);
  if (state.soc_percent != null) return `, ${state.soc_percent.toFixed(1)}% charged`;
  return state.available_pu == null ? "" : `, ${inUnit(state.available_pu, unit)} ${unit.name} available`;
}

function stateWords(state, inverter, age_s, mixed) {
  if (state.offline) return "agent offline";
  if (state.mode === undefined) return "no data yet";
  if (age_s > settings.stale_s) return `STALE, ${age_s.toFixed(age_s < 10 ? 1 : 0)} s old`;
  return STATES[state.mode] + (mixed && state.role !== state.mode ? `, ${state.role}` : "") + siteWords(state, inverter);
}

// Scrolls the table alone, and only if the row is out of its view.
function revealRow(row) {
  const [box, own] = [byId("table").getBoundingClientRect(), row.getBoundingClientRect()];
  const heading = document.querySelector("#table thead").offsetHeight;
  if (own.top < box.top + heading || own.bottom > box.bottom) byId("table").scrollTop += own.top - box.top - heading;
}

function showNearest({ share, name, words }) {
  const button = byId("nearest");
  button.hidden = !name;
  button.dataset.inverter = name;
  setText(button, `${share > 1 ? "PAST A LIMIT" : "Nearest to a limit"}: ${name}, ${words?.toLowerCase()} ${(100 * share).toFixed(0)}%`);
  setClass(button, `time ${grade(share)}`);
}

function showInverters(states, ages) {
  updates++;
  let nearest = { share: 0 };
  const mixed = new Set(states.map((state) => state.role).filter(Boolean)).size > 1;
  states.forEach((state, place) => {
    const [inverter, row, stale] = [inverters[place], tableRows[place], ages[place] > settings.stale_s];
    const due = !row.offScreen || (updates + place) % OFF_SCREEN_EVERY === 0;
    let worst = 0;
    COLUMNS.forEach(([channel, words], column) => {
      const peak = channel === "p_pu" ? shareOfMinimumLoad(state, inverter) : shareOfLimit(state[channel], inverter.limits[channel]);
      const share = Math.max(peak, shareOfLimit(state[channel], inverter.continuous?.[channel]));
      const limit = channel === "p_pu" ? "minimum load" : share > peak ? `continuous ${words}` : words;
      const differs = channel.includes("applied") && state[channel] !== state[channel.replace("applied", "requested")];
      worst = Math.max(worst, share);
      if (!stale && share > nearest.share) nearest = { share, name: inverter.name, words: limit };
      if (!due) return;
      setText(row.cells[column + 2], inUnit(state[channel], unitOf(channel, inverter)) + (share > 1 ? " !" : ""));
      setClass(row.cells[column + 2], `number ${differs ? "differs" : grade(share)}`);
    });
    const charge = shareOfLimit(state.soc_percent, inverter.soc_range);
    worst = Math.max(worst, charge);
    if (!stale && charge > nearest.share) nearest = { share: charge, name: inverter.name, words: "state of charge" };
    setClass(symbols.get(inverter.name), `inverter ${stale ? "stale" : grade(worst)}`);
    if (!due) return;
    setText(row.cells[1], stateWords(state, inverter, ages[place], mixed));
    setClass(row.cells[1], ["safe", "stopped"].includes(state.mode) ? "bad" : "");
    setText(row.lastChild, state.why ?? "");
    setClass(row, `${stale ? "stale" : ""} ${place === traces.chosen ? "chosen" : ""}`);
  });
  showNearest(nearest);
}

function showMeters(readings, frameAge_s) {
  readings.forEach((reading, place) => {
    const cell = byId("meters").rows[place].cells[1];
    const stale = !reading || reading.age_s + frameAge_s > settings.stale_s;
    const parts = ["p_pu", "q_pu", "voltage_pu", "frequency_hz"].filter((channel) => reading?.[channel] != null).map((channel) => {
      const unit = unitOf(channel, settings.meters[place]);
      return `${{ p_pu: "P ", q_pu: "Q " }[channel] ?? ""}${inUnit(reading[channel], unit)} ${unit.name}`;
    });
    if (reading?.closed === false && reading.slip_hz != null) parts.push(`slip ${reading.slip_hz.toFixed(3)} Hz`);
    if (reading?.closed === false && reading.angle_deg != null) parts.push(`angle ${reading.angle_deg.toFixed(0)}°`);
    setText(cell, stale ? (reading ? "STALE" : "no data yet") : parts.join(", ") || "no reading");
    setClass(cell, stale ? "stale" : "");
  });
}

function wiresOf(key) {
  const [kind, name] = key.split(":");
  if (kind === "line") return [...document.querySelectorAll(`[data-lines~="${name}"]`)];
  return [...document.querySelectorAll(`g.${kind}`)].filter((symbol) => symbol.dataset[kind] === name).map((symbol) => symbol.querySelector(".wire"));
}

let switchesShown = "";

// A switch is a square on its wire: black while closed, hollow while open, and amber while that is not known.
function showSwitches(known, waiting) {
  if (switchesShown === (switchesShown = JSON.stringify([known, waiting]))) return;
  const closedWires = new Map();
  byId("switches").replaceChildren();
  for (const [key, { name, closed: inFile, listed }] of Object.entries(settings.switches)) {
    if (!listed && !known[key]) continue;
    const [closed, evidence] = known[key] ?? [inFile, "as the bench file has it; not read"];
    const item = element(byId("switches"), "li", "", `${name}: `);
    element(item, "b", "", closed === null ? "unknown" : closed ? "closed" : "open");
    element(item, "span", "muted", ` (${evidence})`);
    if (waiting[key]) element(item, "b", "near", ` ${waiting[key]}`);
    for (const wire of wiresOf(key)) closedWires.set(wire, closedWires.get(wire) === false ? false : closed);
  }
  for (const square of document.querySelectorAll("rect.switch")) square.remove();
  for (const [wire, closed] of closedWires) {
    const { x, y } = wire.getPointAtLength(wire.getTotalLength() / 2);
    const square = document.createElementNS(wire.namespaceURI, "rect");
    const attributes = { x: x - 4, y: y - 4, width: 8, height: 8, class: `switch ${closed === null ? "unknown" : closed ? "" : "open"}` };
    for (const [attribute, value] of Object.entries(attributes)) square.setAttribute(attribute, value);
    wire.classList.toggle("open", closed === false);
    wire.after(square);
  }
}

const eventItems = new Map();
const kindLabels = new Map([...document.querySelectorAll(".kinds label")].map((label) => [label.dataset.kind, label]));

function showEvents(entries, counts) {
  for (const entry of entries.sort((one, other) => one.number - other.number)) {
    if (!eventItems.has(entry.number)) {
      eventItems.set(entry.number, document.createElement("li"));
      byId("events").prepend(eventItems.get(entry.number));
    }
    const item = eventItems.get(entry.number);
    item.replaceChildren();
    item.dataset.kind = entry.kind;
    item.hidden = !kindLabels.get(entry.kind).control.checked;
    element(item, "i", "swatch").style.background = `var(--${entry.kind})`;
    element(item, "b", "", `${entry.time_s.toFixed(1)} s ${entry.inverter} ${entry.kind}: `);
    item.append(entry.text);
    if (entry.lasted_s === null) element(item, "span", "muted", " (going on)");
    else if (entry.lasted_s) element(item, "span", "muted", ` (lasted ${entry.lasted_s.toFixed(1)} s)`);
  }
  const seen = {};
  for (const [number, item] of entries.length ? [...eventItems].reverse() : []) {
    if ((seen[item.dataset.kind] = (seen[item.dataset.kind] ?? 0) + 1) <= settings.kept_per_kind) continue;
    item.remove();
    eventItems.delete(number);
  }
  for (const [kind, count] of Object.entries(counts)) {
    kindLabels.get(kind).hidden = false;
    setText(kindLabels.get(kind).lastChild, String(count));
  }
}

for (const [kind, label] of kindLabels) {
  label.onchange = () => {
    for (const item of eventItems.values()) if (item.dataset.kind === kind) item.hidden = !label.control.checked;
  };
}
