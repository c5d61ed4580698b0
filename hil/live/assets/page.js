// Fetches frames, and says at the top of the page how far they can be trusted.

const FRAME_LATE_S = 0.5;
const FRAME_DUE_S = 0.2;
const HIDDEN_FRAME_S = 1; // A tab in the background gets fewer frames. Only its title is seen.
const RECONNECT_MS = 500;
const SILENT_SOCKET_S = 10;
const ROLES = {
  armed: "Set-points are written to real hardware.",
  shadow: "Hardware is only read. Nothing is written to it.",
  emulated: "Set-points go to the emulator.",
};

const now_s = () => performance.now() / 1000;
const link = { socket: null, closed: "", frame: null, revision: 0, asked_s: 0, offset_s: Infinity };

function connect() {
  const socket = (link.socket = new WebSocket(`${location.origin.replace("http", "ws")}/frames`));
  const ask = () => {
    link.asked_s = now_s();
    socket.send(JSON.stringify({ ...traces.request(), revision: link.revision, asked_s: link.asked_s, hidden: document.hidden }));
  };
  link.asked_s = now_s();
  socket.onopen = ask;
  document.onvisibilitychange = () => socket.readyState === WebSocket.OPEN && ask();
  socket.onmessage = ({ data }) => {
    const frame = JSON.parse(data);
    if (frame.instance !== settings.instance) return location.reload(); // Another run has the port now.
    // The frame was sent between the request and now. That ties the server's clock to this one.
    link.offset_s = Math.min(Math.max(link.offset_s, frame.asked_s - frame.sent_s), now_s() - frame.sent_s);
    Object.assign(link, { frame, closed: "", heardAt: new Date() });
    if (frame.events) {
      showEvents(frame.events, frame.counts);
      link.revision = frame.revision;
    }
    if (frame.traces) traces.take(frame.traces);
    ask();
    show();
    if (!document.hidden) traces.draw();
  };
  socket.onclose = ({ reason }) => reconnect(reason);
}

function reconnect(reason) {
  Object.assign(link.socket, { onopen: null, onmessage: null, onclose: null }).close();
  link.closed = reason || "The page's server does not answer.";
  link.asked_s = Infinity;
  show();
  setTimeout(connect, RECONNECT_MS);
}

function some(names) {
  return names.slice(0, 4).join(", ") + (names.length > 4 ? ` and ${names.length - 4} more` : "");
}

function alarmWords(frame, frameAge_s, ages) {
  if (frame?.run?.verdict) return "";
  const since = frame ? ` What you see is from ${link.heardAt.toLocaleTimeString()}.` : "";
  if (link.closed) return `CONNECTION LOST. ${link.closed}${since} The stop button may not work.`;
  if (!frame) return "";
  if (frameAge_s > FRAME_LATE_S) return `STALE DATA. The page is not being updated.${since}`;
  if (!frame.broker) return "THE BROKER IS LOST. Nothing here is current, and the stop cannot reach the agents.";
  if (frame.run?.zero_s === null) return "";
  const names = inverters.filter((_, place) => ages[place] > settings.stale_s).map(({ name }) => name);
  return names.length ? `STALE DATA. There is no current reading from ${some(names)}.` : "";
}

function showRole(states, ended) {
  const named = (role) => inverters.filter((_, place) => states[place].role === role).map(({ name }) => name);
  const role = Object.keys(ROLES).find((each) => named(each).length);
  const partly = role && named(role).length < inverters.length ? `${some(named(role))}: ` : "";
  setText(byId("role"), ended ? "Ended" : (role ?? "No agents"));
  setClass(byId("role"), ended ? "" : (role ?? ""));
  setText(byId("role-words"), ended ? `The run was ${role}.` : role ? partly + ROLES[role] : "No agent of this bench is on the broker.");
}

function progressWords({ run, time_s, inverters: states, counts }) {
  const missed = states.reduce((sum, state) => sum + (state.missed ?? 0), 0);
  const time = !run ? `Watching for ${time_s.toFixed(0)} s` : run.zero_s === null ? "Checking and arming the devices" : `${time_s.toFixed(1)}${run.end_s ? ` of ${+run.end_s.toFixed(1)}` : ""} s`;
  const filters = [...new Set(states.map((state) => state.filter).filter(Boolean))];
  const broken = counts.violation && "A LIMIT WAS BROKEN";
  return [broken, time, filters.length && `filter ${filters.join(", ")}`, run?.operator && `operator ${run.operator}`, `${missed} deadlines missed`].filter(Boolean).join(" · ");
}

function show() {
  const { frame } = link;
  const frameAge_s = frame ? Math.max(now_s() - link.offset_s - frame.monotonic_s - (document.hidden ? HIDDEN_FRAME_S : 0), 0) : 0;
  const ages = frame?.inverters.map((state) => (state.age_s ?? Infinity) + frameAge_s) ?? [];
  const alarm = alarmWords(frame, frameAge_s, ages);
  const verdict = frame?.run?.verdict;
  if (byId("alarm").dataset.words !== alarm) {
    byId("alarm").dataset.words = byId("alarm").textContent = alarm;
    if (link.closed && alarm) offerOtherStops(byId("alarm"), alarm);
  }
  byId("alarm").hidden = !alarm;
  if (!frame) return;
  const lost = Boolean(link.closed) || frameAge_s > FRAME_LATE_S;
  document.body.classList.toggle("stale", !verdict && (lost || ages.every((age_s) => age_s > settings.stale_s)));
  document.body.dataset.age = Math.max(...ages).toFixed(3);
  showRole(frame.inverters, verdict);
  setText(byId("progress"), progressWords(frame));
  setClass(byId("progress"), frame.counts.violation ? "bad" : "muted");
  showStop(verdict ? null : frame.stop, lost);
  showPrompt(frame.stop || link.closed || verdict ? null : frame.run?.prompt);
  showManual(verdict ? "The run has ended." : link.closed ? "The connection is lost." : frame.manual_obstacle, frame.inverters[traces.chosen].filter);
  showSwitches(frame.switches, frame.switch_commands);
  showMeters(frame.meters, frameAge_s);
  if (!document.hidden) showInverters(frame.inverters, ages);
  const notices = frame.run?.notices ?? [];
  byId("notices").hidden = !notices.length;
  setText(byId("notices"), notices.map((notice) => `Operator: ${notice}`).join(" "));
  byId("verdict").hidden = !verdict;
  if (verdict) {
    setText(byId("verdict"), `The run has ended. ${verdict[1]}`);
    setClass(byId("verdict"), `verdict ${verdict[0]}`);
  }
  const title = `${frame.stop && !verdict ? "STOPPED" : alarm ? "STALE" : frame.run?.prompt ? "OPERATOR" : byId("role").textContent}: ${pageTitle}`;
  if (document.title !== title) document.title = title;
}

// A number that was typed for another inverter, or in other units, must not be sent.
function choose() {
  traces.reset();
  labelColumns();
  revealRow(tableRows[traces.chosen]);
  byId("manual").reset();
  byId("manual-inverter").textContent = view.inverter;
  for (const power of "pq") byId(`${power}-label`).textContent = `${power.toUpperCase()} (${unitOf(`${power}_pu`, inverters[0]).name})`;
  sessionStorage.choices = JSON.stringify(CHOICES.map((id) => byId(id).value));
  show();
}

const pageTitle = document.title;
const CHOICES = ["chosen", "span", "units"];
byId("units").value = settings.units;
JSON.parse(sessionStorage.choices ?? "[]").forEach((value, place) => {
  const select = byId(CHOICES[place]);
  if ([...select.options].some((option) => option.value === value)) select.value = value;
});
for (const id of CHOICES) byId(id).onchange = choose;
for (const node of [...tableRows, ...symbols.values(), byId("nearest")]) {
  node.onclick = () => {
    byId("chosen").value = node.dataset.inverter;
    choose();
  };
}
new ResizeObserver(() => {
  document.documentElement.style.scrollPaddingTop = `${byId("top").offsetHeight + 8}px`;
}).observe(byId("top"));
setInterval(() => {
  const waited_s = now_s() - link.asked_s;
  if (waited_s > SILENT_SOCKET_S) reconnect();
  else if (link.closed || waited_s > FRAME_DUE_S) show();
}, 100);
connect();
choose();
